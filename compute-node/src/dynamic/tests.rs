use std::collections::BTreeMap;
use std::fmt::Debug;

use proptest::prelude::*;
use serde::{Deserialize, Serialize};

use super::*;
use crate::table::encode_key;
use crate::{Key, Value};

/// Returns how the key is shown.
fn key_comes_back<K: Key>(key: &K) -> String {
    let key_type = KeyType::parse(&K::type_name()).unwrap();
    assert_eq!(key_type.to_string(), K::type_name());
    let (stored, mut again) = (encode_key(key), Vec::new());
    let datum = key_type.decode(&stored).unwrap();
    key_type.encode(&datum, &mut again).unwrap();
    assert_eq!(again, &stored[..], "{datum}");
    datum.to_string()
}

fn value_comes_back<V: Value<Owned = V> + PartialEq + Debug>(value: V) -> String {
    let value_type = ValueType::recorded(&V::type_name());
    assert_eq!(value_type.to_string(), V::type_name());
    let (mut stored, mut again) = (Vec::new(), Vec::new());
    value.encode(&mut stored).unwrap();
    let datum = value_type.decode(&stored).unwrap();
    value_type.encode(&datum, &mut again).unwrap();
    assert_eq!(V::decode(&again).unwrap(), value);
    datum.to_string()
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum State {
    New,
    Held(u128),
    Moved { x: f32, to: Option<Box<State>> },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Nothing;

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn any_key_comes_back(key: ((u8, i8, u16, i16, u32, i32), (u64, i64, u128, i128), (f32, f64, bool), String, Vec<u8>, ([u8; 3],))) {
        key_comes_back(&key);
        key_comes_back(&key.3);
        key_comes_back(&key.4);
        assert_eq!(key_comes_back(&key.0.3), key.0.3.to_string());
        assert_eq!(key_comes_back(&key.1.3), key.1.3.to_string());
    }

    #[test]
    fn any_value_comes_back(value: (BTreeMap<i16, Vec<u64>>, Option<i128>, u128, char, [i64; 3], String), x in -1e30f32..1e30) {
        assert_eq!(value_comes_back(value.2), value.2.to_string());
        value_comes_back(vec![State::Moved { x, to: Some(Box::new(State::Held(value.2))) }, State::New]);
        value_comes_back(value.5.clone());
        value_comes_back(value);
    }

    #[test]
    fn no_bytes_and_no_name_cause_a_panic(bytes: Vec<u8>, name in "(Vec<|Map<|[\\[\\](),;> ]|; 999|u8|str){0,12}") {
        let _ = ValueType::recorded(&name).decode(&bytes);
        let _ = KeyType::parse(&name).map(|key| key.decode(&bytes));
    }
}

#[test]
fn the_edges_are_shown_as_they_are_written() {
    assert_eq!(key_comes_back(&(i128::MIN, u128::MAX)), format!("[{},{}]", i128::MIN, u128::MAX));
    assert_eq!(key_comes_back(&(0.1f32, -0.0f64, -1i8)), "[0.1,-0.0,-1]");
    assert_eq!(value_comes_back(((), Nothing, State::New, 0.1f32)), r#"[null,[],"New",0.1]"#);
    assert_eq!(value_comes_back(std::net::Ipv4Addr::LOCALHOST), r#""127.0.0.1""#);
}

#[test]
fn a_write_is_checked_as_far_as_the_name_tells() {
    let refusal = |name, datum: Datum<'_>| {
        ValueType::recorded(name).encode(&datum, &mut Vec::new()).unwrap_err()
    };
    assert_eq!(refusal("u8", Datum::Unsigned(256)), "256 is not of the type u8");
    assert_eq!(refusal("i8", Datum::Negative(-129)), "-129 is not of the type i8");
    assert_eq!(refusal("Vec<u8>", Datum::List(vec![Datum::Null])), "null is not of the type u8");
    assert_eq!(refusal("[u8; 3]", Datum::List(vec![])), "[] is not of the type [u8; 3]");
    assert_eq!(refusal("f32", Datum::Float(1e300)), "1e300 is not of the type f32");
    assert_eq!(refusal("str", Datum::Bytes(b"\xff".into())), r#""\xff" is not of the type str"#);
    assert!(refusal("User", Datum::Unsigned(1 << 64)).contains("more than 64 bits"));
}

#[test]
fn a_type_that_a_person_writes_gets_the_name_that_a_program_would_record() {
    let key = |name| KeyType::parse(name).map(|it| it.to_string());
    assert_eq!(key("(u32,String, usize,)"), Ok(<(u32, String, usize) as Key>::type_name()));
    assert!(["User", "Vec<u16>", "()", "[u16; 2]", ""].map(key).iter().all(Result::is_err));
    let value = |name| ValueType::parse(name).map(|it| it.to_string());
    assert_eq!(value("String"), Ok(<String as Value>::type_name()));
    assert_eq!(value("Vec<(str,str,str)>"), Ok(<Vec<[String; 3]> as Value>::type_name()));
    assert!(["Vec<", "a b", ""].map(value).iter().all(Result::is_err));
}

#[test]
fn errors_name_the_table_and_the_key() {
    let db = Db::embedded().unwrap();
    let users = db.table::<(u32, String), bool>("users").unwrap();
    let (raw, key) = (db.open_raw_table("users").unwrap(), (7, "Ada".to_owned()));
    db.transact(|tx| tx.put(&raw, &encode_key(&key), b"\xa1x")).unwrap();
    let errors = [
        db.transact(|tx| tx.get(&users, &key)).err(),
        db.transact(|tx| tx.get_many([users.key(&key)])).err(),
        db.transact(|tx| tx.range(&users, ..).collect::<Result<Vec<_>>>()).err(),
        db.snapshot().unwrap().get(&users, &key).err(),
        db.snapshot().unwrap().range(&users, ..).next().unwrap().err(),
        db.migrate::<_, _, u8, u8, Error>(&users, |_, _| Ok((0, 0))).err(),
    ];
    for message in errors.map(|error| error.unwrap().to_string()) {
        assert!(message.contains(r#"table "users", key [7,"Ada"]: "#), "{message}");
    }
    db.drop_table("users").unwrap();
    let dropped = db.transact(|tx| tx.get(&users, &key)).unwrap_err();
    assert_eq!(dropped.to_string(), r#"table "users" has been dropped"#);
}

#[test]
fn values_of_an_unknown_type_are_not_opened_as_text() {
    let db = Db::embedded().unwrap();
    let schema = Schema::new("imported", KeyType::BYTES, ValueType::recorded("_"));
    db.block_on(AnyTable::create(&db, &schema)).unwrap();
    db.open_table::<[u8], State>("imported").unwrap();
    assert!(matches!(db.open_table::<[u8], str>("imported"), Err(Error::WrongType(_))));
}
