use super::*;

fn sample() -> (Vec<Item>, String) {
    let table = |name: &str| {
        Item::Table(Heading { table: name.into(), key_type: "k".into(), value_type: "v".into() })
    };
    let record = |key: &[u8], value: &[u8]| Item::Record(key.into(), value.into());
    let items = vec![
        table("caf\u{e9}\x1b[2J"),
        record(b"", b""),
        record(b"\0\x01", b"\xff\xfe"),
        record("a \u{1f600}".as_bytes(), "line\r\nbreak\u{2028}\u{9b}".as_bytes()),
        table("empty"),
        table("last"),
        record(b"", b"again"),
    ];
    let mut text = Vec::new();
    let mut writer = Writer::new(&mut text).unwrap();
    for item in &items {
        match item {
            Item::Table(heading) => writer.table(heading).unwrap(),
            Item::Record(key, value) => writer.record(key, value).unwrap(),
        }
    }
    writer.finish().unwrap();
    (items, String::from_utf8(text).unwrap())
}

fn read(file: impl AsRef<[u8]>) -> Result<Vec<Item>, String> {
    let items = Reader::new(file.as_ref())
        .and_then(|mut reader| std::iter::from_fn(|| reader.next().transpose()).collect());
    items.map_err(|error| format!("{error:#}"))
}

#[test]
fn a_dump_reads_the_same_however_an_editor_saved_it() {
    let (items, text) = sample();
    assert!(text.chars().all(|c| c == '\n' || (' '..='~').contains(&c)));
    let text = text.replace(r"\ud83d\ude00", "\u{1f600}");
    assert!(!text.is_ascii());
    for ending in ["\n", "\r\n", "\r", " \t\n\n\r\n"] {
        for mark in ["", "\u{feff}", "\n"] {
            let text = format!("{mark}{}", text.replace('\n', ending));
            for text in [&text[..], text.trim_end()] {
                assert_eq!(read(text).as_ref(), Ok(&items));
                for split in [u16::to_le_bytes, u16::to_be_bytes] {
                    let file = Vec::from_iter(text.encode_utf16().flat_map(split));
                    assert_eq!(read(file).as_ref(), Ok(&items));
                }
            }
        }
    }
}

#[test]
fn every_truncation_is_found_and_its_line_named() {
    let text = sample().1.into_bytes();
    for length in 0..text.len() - 1 {
        // A cut just before a line end leaves that line whole, and the next one missing.
        let line = 1 + text[..=length].iter().filter(|&&byte| byte == b'\n').count();
        let error = read(&text[..length]).unwrap_err();
        assert!(error.starts_with(&format!("line {line}: ")), "{length}: {error}");
    }
}

#[test]
fn a_malformed_line_is_named() {
    let text = sample().1;
    let twice = r#"{"key":"","value":"again"}
{"key":"","value":"again"}"#;
    for (old, new, expected) in [
        ("\"version\":1", "\"version\":2", "line 1: the dump has format version 2"),
        ("\"version\":1", "\"version\":\"1\"", "line 1: the version is not a whole number"),
        ("//4=", "*", "line 4: the value: bad base64"),
        ("\"last\"", "\"empty\"", "line 7: table \"empty\" comes twice"),
        ("\"again\"", "7", "line 8: the value: expected a string"),
        ("\"again\"", "again", "line 8: malformed JSON"),
        (twice.lines().next().unwrap(), twice, "line 9: the key is repeated"),
        (twice.lines().next().unwrap(), "", "line 9: the dump should have 3 tables and 4 records"),
        ("again", "agaim", "line 9: the checksum is wrong"),
    ] {
        let error = read(text.replace(old, new).replace('\n', "\r\n")).unwrap_err();
        assert!(error.starts_with(expected), "{error}");
    }
    assert!(read(text.repeat(2)).unwrap_err().starts_with("line 10: there is more"));
    assert!(read(b"\x1f\x8b\x08\0").unwrap_err().contains("gunzip"));
}

#[test]
fn random_damage_is_refused_or_changes_nothing() {
    let (items, text) = sample();
    let mut rng = fastrand::Rng::with_seed(3);
    for _ in 0..20_000 {
        let mut file = text.clone().into_bytes();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..file.len());
            let noise = Vec::from_iter((0..rng.usize(..3)).map(|_| rng.u8(..)));
            file.splice(at..file.len().min(at + rng.usize(..3)), noise);
        }
        assert!(read(&file).ok().is_none_or(|read| read == items), "{}", file.escape_ascii());
    }
}
