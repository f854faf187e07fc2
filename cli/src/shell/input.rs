//! Where the shell's lines come from.

use std::io::{self, BufRead, Read};
use std::path::PathBuf;
use std::{env, fs};

use anyhow::Result;
use rustyline::error::ReadlineError;
use rustyline::{Config, DefaultEditor};

/// Room for the largest value with every byte escaped.
pub const MAX_LINE_BYTES: usize = 8 * pandora::MAX_VALUE_BYTES;

pub enum Line {
    Text(Vec<u8>),
    /// It has been skipped.
    TooLong,
}

pub enum Input {
    Pipe,
    Terminal { editor: Box<DefaultEditor>, history: Option<PathBuf> },
}

impl Input {
    /// A line editor. If its history cannot be kept in a file, it lasts for this run.
    pub fn terminal() -> Result<Input> {
        // Without this, several pasted lines would arrive as one.
        let config = Config::builder().bracketed_paste(false).max_history_size(1000)?.build();
        let mut editor = Box::new(DefaultEditor::with_config(config)?);
        let state =
            env::var_os("XDG_STATE_HOME").filter(|path| !path.is_empty()).map(PathBuf::from);
        let history = state
            .or_else(|| Some(env::home_dir()?.join(".local/state")))
            .filter(|directory| fs::create_dir_all(directory).is_ok())
            .map(|directory| directory.join("pandora_history"));
        if let Some(path) = &history {
            let _ = editor.load_history(path);
        }
        Ok(Input::Terminal { editor, history })
    }

    /// The next line, or `None` at the end.
    pub fn read(&mut self, prompt: &str) -> Result<Option<Line>> {
        let Input::Terminal { editor, history } = self else { return Ok(read_pipe()?) };
        let text = match editor.readline(prompt) {
            Err(ReadlineError::Eof) => return Ok(None),
            Err(ReadlineError::Interrupted) => String::new(),
            text => text?,
        };
        if editor.add_history_entry(&text)?
            && let Some(path) = history
        {
            let _ = editor.append_history(path);
        }
        Ok(Some(Line::Text(text.into_bytes())))
    }
}

fn read_pipe() -> io::Result<Option<Line>> {
    let (mut stdin, mut line) = (io::stdin().lock(), Vec::new());
    if (&mut stdin).take(MAX_LINE_BYTES as u64 + 1).read_until(b'\n', &mut line)? == 0 {
        return Ok(None);
    }
    if line.len() > MAX_LINE_BYTES && !line.ends_with(b"\n") {
        stdin.skip_until(b'\n')?;
        return Ok(Some(Line::TooLong));
    }
    let byte_order_mark = "\u{feff}".as_bytes();
    Ok(Some(Line::Text(line.strip_prefix(byte_order_mark).map(Vec::from).unwrap_or(line))))
}
