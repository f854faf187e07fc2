//! Keys of a program's own types, and prefixes.

use pandora::{Db, Error, ErrorKind, Key, KeyRange, MappedKey, Table, prefix};

#[derive(Debug, PartialEq)]
struct UserId([u8; 16]);

impl MappedKey for UserId {
    type Stored = [u8; 16];

    fn to_stored(&self) -> [u8; 16] {
        self.0
    }

    fn from_stored(bytes: [u8; 16]) -> Option<UserId> {
        Some(UserId(bytes))
    }
}

fn keys<K: Key + ?Sized>(db: &Db, table: &Table<K, ()>, range: impl KeyRange<K>) -> Vec<K::Owned> {
    db.begin().unwrap().range(table, range).map(|row| row.unwrap().0).collect()
}

#[test]
fn a_mapped_key_works_alone_and_in_a_tuple_and_is_named_when_it_exists() {
    let db = Db::embedded().unwrap();
    let scores = db.table::<(UserId, f64), ()>("scores").unwrap();
    let all = [(1, 2.5), (1, -1.0), (255, 0.0)].map(|(id, score)| (UserId([id; 16]), score));
    db.transact(|tx| all.iter().try_for_each(|key| tx.put(&scores, key, &()))).unwrap();
    let of = |id| {
        Vec::from_iter(keys(&db, &scores, prefix((UserId([id; 16]),))).iter().map(|key| key.1))
    };
    assert_eq!([of(1), of(2), of(255)], [vec![-1.0, 2.5], vec![], vec![0.0]]);
    db.open_table::<([u8; 16], f64), ()>("scores").unwrap();

    let error = db.transact(|tx| tx.insert_new(&scores, &all[0], &())).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Exists);
    assert!(error.to_string().contains(&format!("{:?}", all[0])), "{error}");
    assert_eq!(db.transact(|tx| tx.insert(&scores, &all[0], &())), Err(Error::Exists));
}

#[test]
fn a_prefix_has_just_the_keys_that_start_with_it() {
    let db = Db::embedded().unwrap();
    let table = db.table::<[u8], ()>("bytes").unwrap();
    let words = |len: u32| {
        (0..3usize.pow(len))
            .map(move |n| Vec::from_iter((0..len).map(|at| [0, 1, 255][n / 3usize.pow(at) % 3])))
    };
    let mut all: Vec<Vec<u8>> = (0..4).flat_map(words).collect();
    all.sort();
    db.transact(|tx| all.iter().try_for_each(|key| tx.put(&table, key, &()))).unwrap();
    for start in &all {
        let due = all.iter().filter(|key| key.starts_with(start));
        assert!(keys(&db, &table, prefix(&start[..])).iter().eq(due), "{start:?}");
    }
}

#[test]
fn a_tuple_of_borrowed_strings_opens_a_table_of_owned_ones() {
    let db = Db::embedded().unwrap();
    let owned = db.table::<(String, u8), ()>("t").unwrap();
    let borrowed = db.table::<(&str, u8), ()>("t").unwrap();
    for name in ["ad", "ada", "ada\0", "adam"].map(String::from) {
        db.transact(|tx| tx.put(&borrowed, &(&name, 1), &())).unwrap();
    }
    assert_eq!(keys(&db, &owned, prefix(("ada",))), [("ada".into(), 1)]);
    assert_eq!(keys(&db, &owned, ..).len(), 4);
}
