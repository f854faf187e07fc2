//! `import` and `export`, and the commands that move one table.

use std::fs;

use serde::Deserialize;
use tempfile::TempDir;

use crate::support::*;

const CLEAN: &str = "id,name,zip,note,score\n\
    2,Zoë,00123,\"two\nlines\",1.5\n\
    10,\"Bo \"\"B\"\"\",1e5,=1+1,\n\
    1,Ada,12345678901234567890,-,-3\n";
const ROWS: &str = r#"{"key":1,"value":{"name":"Ada","zip":"12345678901234567890","note":"-","score":-3}}
{"key":2,"value":{"name":"Zoë","zip":"00123","note":"two\nlines","score":1.5}}
{"key":10,"value":{"name":"Bo \"B\"","zip":"1e5","note":"=1+1","score":null}}
"#;

fn import(cluster: &Cluster, args: &str, file: impl AsRef<[u8]>) -> Ended {
    run(&mut cluster.command(&format!("import {args}")), file)
}

fn lines_of(cluster: &Cluster, table: &str) -> String {
    cluster.run(&format!("export {table} --format jsonl")).ok()
}

#[test]
fn files_as_people_save_them_give_the_same_rows() {
    let cluster = Cluster::new("shm");
    let utf16 = |order: fn(u16) -> [u8; 2]| {
        Vec::from_iter(
            format!("\u{feff}{}", CLEAN.replace(',', "\t")).encode_utf16().flat_map(order),
        )
    };
    let files: [Vec<u8>; 12] = [
        CLEAN.into(),
        CLEAN.trim_end().into(),
        CLEAN.replace(',', ";").into(),
        format!("sep=|\n{}", CLEAN.replace(',', "|")).into(),
        CLEAN.replace('\n', "\r\n").into(),
        CLEAN.replace('\n', "\r").into(),
        format!("\u{feff}{CLEAN}").into(),
        format!("Users, by id\n\n{CLEAN},,,,\n\n").into(),
        CLEAN.replace("\n1,", "\n\n , ,,,\n1,").into(),
        CLEAN.chars().map(|c| c as u8).collect(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ];
    for (number, file) in files.iter().enumerate() {
        import(&cluster, &format!("t{number} - --key id"), file).ok();
        assert_eq!(lines_of(&cluster, &format!("t{number}")), ROWS, "file {number}");
    }
}

#[test]
fn what_is_exported_is_safe_in_a_spreadsheet_and_comes_back() {
    let cluster = Cluster::new("tcp");
    import(&cluster, "users - --key id", CLEAN).ok();
    assert_has(&cluster.run("export users --key id").ok(), "1e5,'=1+1,\n");
    for format in ["csv", "tsv", "jsonl"] {
        let file = cluster.run(&format!("export users --format {format}")).ok();
        import(&cluster, &format!("{format} -"), file).ok();
        assert_eq!(lines_of(&cluster, format), ROWS);
    }

    #[derive(Debug, PartialEq, serde::Serialize, Deserialize)]
    struct User {
        zip: String,
        score: Option<f64>,
    }
    let db = cluster.db();
    let users = db.open_table::<u64, User>("users").unwrap();
    let ada = User { zip: "12345678901234567890".into(), score: Some(-3.0) };
    assert_eq!(db.transact(|tx| tx.get(&users, &1)), Ok(Some(ada)));
}

#[test]
fn a_bad_file_names_its_line_and_changes_nothing() {
    let cluster = Cluster::new("shm");
    import(&cluster, "old - --key id", CLEAN).ok();
    for (flags, file, message) in [
        ("", "id,name\n5,a\n6,b\n\n5,c\n", "line 5: the key 5 is on line 2 too"),
        ("", "id,name\n5,a\n6,\"b\n7,c\n", "line 3: a quote is never closed"),
        ("", "id,name\n5,a\n6\n", "line 3: the row has 1 of the header's 2 cells"),
        ("", "id,name\n5,a\n6,b,c\n", "line 3: cell 3 has no name"),
        ("", "id,name\n5,a\n,b\n", "line 3: column \"id\" is empty"),
        ("", "id,a;id\n5,a;5\n", "give --delimiter"),
        ("", "number,name\n5,a\n", "line 1: no column is called id"),
        ("", "", "the file is empty"),
        ("", "{\"id\":5}\n{\"id\":6\n", "line 2: bad JSON"),
        ("--type n=u8", "id,n\n5,1\n6,256\n", "line 3: column \"n\""),
    ] {
        for target in ["new", "old", "old --rebuild"] {
            import(&cluster, &format!("{target} - --key id {flags}"), file).fails(1, message);
        }
    }
    import(&cluster, "new - --format jsonl", "[\n{}\n]").fails(1, "jq -c");
    assert_eq!(lines_of(&cluster, "old"), ROWS);
    assert_eq!(cluster.shell().ok("tables")["tables"], serde_json::json!(["old"]));
    import(&cluster, "old - --key id", "id,name\n5,a\n").ok();
    let with_total = import(&cluster, "new - --key id", "id,n\n1,2\nTotal,2\n");
    assert_has(&with_total.stderr, r#"is text because of "Total" on line 3"#);
    cluster.assert_sound();
}

#[test]
fn rows_join_a_table_that_exists_in_one_transaction_or_by_a_rebuild() {
    let cluster = Cluster::new("shm");
    let db = cluster.db();
    let table = db.table::<u32, str>("t").unwrap();
    db.transact(|tx| [0, 1, 99_999].iter().try_for_each(|key| tx.put(&table, key, "old"))).unwrap();
    import(&cluster, "t - --key id", "id,text\n0,007\n").ok();
    assert_eq!(db.transact(|tx| tx.get(&table, &0)).unwrap().unwrap(), "007");

    let rows = String::from_iter((1..=12_000).rev().map(|id| format!("{id},{id:01000}\n")));
    import(&cluster, "t - --key id", format!("id,text\n{rows}")).fails(1, "--rebuild");
    import(&cluster, "t - --key id --rebuild", format!("id,text\n{rows}")).ok();
    let table = db.open_table::<u32, str>("t").unwrap();
    let stored = db.snapshot().unwrap().range(&table, ..).map(Result::unwrap);
    let new = (1..=12_000).map(|id| (id, format!("{id:01000}")));
    assert!(stored.eq([(0, "007".into())].into_iter().chain(new).chain([(99_999, "old".into())])));
    cluster.assert_sound();
}

#[test]
fn one_table_moves_between_folders_under_another_name() {
    let root = TempDir::new().unwrap();
    let run = |args: &str, input: &str| run(pandora(args).current_dir(&root), input);
    run("import users - --key id --dir a", CLEAN).ok();
    run("shell --dir a", "create other\nput other k v\n").ok();
    run("dump --dir a --table users --table nobody file", "").fails(1, "no table named \"nobody\"");
    assert!(!fs::exists(root.path().join("file")).unwrap());
    assert!(!run("dump --dir a --table other -", "").ok().contains("users"));

    run("dump --dir a file", "").ok();
    run("restore file --dir b --table users --table other --as x", "").fails(2, "one --table");
    run("restore file --dir b --table users --table nobody", "").fails(1, "no table named");
    run("restore file --dir b --table users --as before", "").ok();
    assert_eq!(run("shell --dir b", "tables").ok(), "before\n");
    assert_eq!(run("export before --dir b --format jsonl", "").ok(), ROWS);
    assert_eq!(run("check --dir b --json", "").json()["records"], 3);
    run("export before --dir absent", "").fails(1, "absent");
}
