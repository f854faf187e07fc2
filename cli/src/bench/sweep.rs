//! `pandora bench --sweep`

use std::ffi::OsString;

use anyhow::{Context, Result, bail};
use clap::Parser;
use pandora_bench::run::say;
use pandora_bench::{Error, Sweep};

use super::{Args, measure, print, write};
use crate::args::Usage;
use crate::{Cli, Command, units};

/// The flags that say what becomes of a result, or where it is measured.
const UNSWEEPABLE: [&str; 7] = ["sweep", "csv", "report", "json", "phase", "cluster", "emulate"];
/// The flags for which `1M` is no minute.
const SIZES: [&str; 3] = ["memory", "cache", "value-size"];

/// A flag, without its dashes, and its values.
#[derive(Clone)]
pub struct Swept {
    flag: String,
    values: Vec<String>,
}

pub fn parse(text: &str) -> Result<Swept, String> {
    let expected = "expected a flag and its values, such as zipf=0,0.5,0.99";
    let (flag, values) = text.split_once('=').ok_or(expected)?;
    let flag = flag.trim_start_matches('-').replace('_', "-");
    let values = Vec::from_iter(values.split(',').map(|value| value.trim().to_owned()));
    if flag.is_empty() || values.iter().any(String::is_empty) {
        return Err(expected.into());
    }
    if UNSWEEPABLE.contains(&&*flag) {
        return Err(format!("--{flag} cannot be swept"));
    }
    Ok(Swept { flag, values })
}

/// The arguments of this process with one more flag, which is thus checked as if it had been typed.
fn with_flag(flag: &str, value: &str) -> Result<Args> {
    let words = std::env::args_os().chain([OsString::from(format!("--{flag}={value}"))]);
    let refusal = |error: clap::Error| {
        let text = error.to_string();
        let why = text.lines().next().unwrap_or_default().trim_start_matches("error: ");
        Usage(format!("cannot sweep {flag} over {value}: {why}"))
    };
    let Command::Bench(args) = Cli::try_parse_from(words).map_err(refusal)?.command else {
        unreachable!("these words were those of a benchmark");
    };
    args.refuse_idle_flags()?;
    args.local_plan()?;
    Ok(*args)
}

/// Where a value stands on an axis.
fn number(flag: &str, value: &str) -> Option<f64> {
    if SIZES.contains(&flag) {
        return units::size(value).ok().map(|bytes| bytes as f64);
    }
    value.parse().ok().or_else(|| units::time(value).ok().map(|time| time.as_secs_f64()))
}

/// No run begins unless the flag takes every value. What has been measured is given even if a later run fails.
pub fn run(args: &Args, Swept { flag, values }: &Swept) -> Result<()> {
    let runs = values.iter().map(|value| with_flag(flag, value)).collect::<Result<Vec<_>>>()?;
    let mut sweep = Sweep::new(flag);
    for (done, (value, run)) in values.iter().zip(runs).enumerate() {
        say(format_args!("== --{flag} {value}"));
        let summary = measure(&run).with_context(|| format!("at --{flag} {value}"));
        if summary.is_err() && done > 0 {
            print(args, &sweep, &sweep)?;
        }
        let summary = summary?;
        let violation = summary.violation.clone();
        sweep.push(value, number(flag, value), summary);
        save(args, &sweep)?;
        if let Some(violation) = violation {
            print(args, &sweep, &sweep)?;
            bail!(Error::Violation(violation));
        }
    }
    print(args, &sweep, &sweep)
}

fn save(args: &Args, sweep: &Sweep) -> Result<()> {
    if let Some(path) = &args.csv {
        let mut csv = csv::Writer::from_writer(Vec::new());
        sweep.rows().iter().try_for_each(|row| csv.write_record(row))?;
        write(path, &String::from_utf8(csv.into_inner()?)?)?;
    }
    match args.report.as_deref() {
        Some(path) if path.ends_with(".svg") => write(path, &sweep.throughput()),
        Some(path) => write(path, &sweep.page()),
        None => Ok(()),
    }
}
