use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt::Debug;
use std::net::IpAddr;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::matching::matches;
use super::{Key, Value};

fn key_bytes<K: Key + ?Sized>(key: &K) -> Vec<u8> {
    let mut out = super::KeyBytes::new();
    key.encode(&mut out);
    out.to_vec()
}

fn value_bytes<V: Value + ?Sized>(value: &V) -> Result<Vec<u8>, String> {
    let mut out = vec![7];
    let result = value.encode(&mut out);
    assert!(out[0] == 7 && (result.is_ok() || out.len() == 1), "encoding only appends");
    result.map(|()| out.split_off(1))
}

fn keeps_order<K: Key<Owned = K> + Ord + Debug>(a: K, b: K) {
    assert_eq!(key_bytes(&a).cmp(&key_bytes(&b)), a.cmp(&b));
    assert_eq!(K::decode(&key_bytes(&a)), Ok(a));
}

fn round_trips<V: Value<Owned = V> + PartialEq + Debug>(value: V) {
    assert_eq!(V::decode(&value_bytes(&value).unwrap()), Ok(value));
}

#[derive(Serialize, Deserialize, PartialEq, Debug)]
struct Item {
    id: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    note: Option<String>,
    parts: Vec<Item>,
}

#[derive(Serialize, Deserialize, PartialEq, Debug)]
struct Flat {
    #[serde(flatten)]
    hosts: HashMap<String, IpAddr>,
}

#[derive(Serialize, Deserialize, PartialEq, Debug)]
#[serde(untagged)]
enum Untagged {
    Small(u8),
    Large(u64),
    Huge(u128),
    Text(String),
}

#[derive(Serialize, Deserialize, PartialEq, Debug)]
#[serde(tag = "kind")]
enum Tagged {
    Point { x: i8 },
}

#[derive(Serialize, Deserialize, PartialEq, Debug)]
enum Chain {
    Link(Box<Chain>),
    End,
}

#[test]
fn keys_keep_their_stored_bytes_and_names() {
    fn check<K: Key + ?Sized>(key: &K, name: &str, bytes: &[u8]) {
        assert_eq!((K::type_name().as_str(), key_bytes(key).as_slice()), (name, bytes));
    }
    check("a\0", "str", b"a\0");
    check(&String::from("a"), "str", b"a");
    check(b"\0\xff".as_slice(), "bytes", b"\0\xff");
    check(&vec![1u8], "bytes", b"\x01");
    check(&[1u8, 0], "[u8; 2]", b"\x01\0");
    check(&258usize, "u64", b"\0\0\0\0\0\0\x01\x02");
    check(&1.0f32, "f32", b"\xbf\x80\0\0");
    check(&-1.0f64, "f64", b"\x40\x0f\xff\xff\xff\xff\xff\xff");
    check(&("a", b"b".as_slice()), "(str, bytes)", b"a\0\0b\0\0");
    check(&-2i16, "i16", b"\x7f\xfe");
    check(&(String::from("a\0"), true, 1i8), "(str, bool, i8)", b"a\0\xff\0\0\x01\x81");
}

#[test]
fn values_keep_their_stored_bytes_and_names() {
    fn check<V: Value + ?Sized>(value: &V, name: &str, bytes: &[u8]) {
        assert_eq!((V::type_name(), value_bytes(value).unwrap()), (name.into(), bytes.into()));
    }
    check("hi", "str", b"hi");
    check(&String::from("hi"), "str", b"hi");
    check(&Box::<str>::from("hi"), "String", b"\xa2hi");
    check(b"\xff".as_slice(), "bytes", b"\xff");
    check(&vec![255u8], "bytes", b"\xff");
    check(&300u64, "u64", b"\xcd\x01\x2c");
    check(&-1i64, "i64", b"\xff");
    check(&vec![1u32], "Vec<u32>", b"\x91\x01");
    check(&vec![String::new()], "Vec<String>", b"\x91\xa0");
    check(&[true; 3], "[bool; 3]", b"\x93\xc3\xc3\xc3");
    check(&Item { id: 1, note: None, parts: vec![] }, "Item", b"\x82\xa2id\x01\xa5parts\x90");
    check(&Chain::Link(Box::new(Chain::End)), "Chain", b"\x81\xa4Link\xa3End");
    check(&Tagged::Point { x: 1 }, "Tagged", b"\x82\xa4kind\xa5Point\xa1x\x01");
    check(&Flat { hosts: HashMap::new() }, "Flat", b"\x80");
    check(&json!(null), "any", b"\xc0");
}

#[test]
fn names_reach_past_structs_and_end_on_recursive_types() {
    #[derive(Serialize, Deserialize)]
    #[serde(transparent)]
    struct Nest(Vec<Nest>);

    type Wide = (Item, BTreeMap<u8, Option<f32>>, Vec<Chain>, Result<u8, u8>, char);
    let name = "(Item, Map<u8, Option<f32>>, Vec<Chain>, Result, char)";
    assert_eq!(<Wide as Value>::type_name(), name);
    assert!(Nest::type_name().starts_with("Vec<Vec<"));
}

#[test]
fn names_reach_past_types_that_parse_a_string() {
    #[derive(Serialize, Deserialize)]
    enum Event {
        Login { from: IpAddr, by: std::net::SocketAddrV6 },
        Logout,
    }

    #[derive(Serialize, Deserialize, PartialEq, Eq, Hash)]
    #[serde(try_from = "String")]
    struct Picky;

    impl TryFrom<String> for Picky {
        type Error = &'static str;

        fn try_from(_: String) -> Result<Picky, &'static str> {
            Err("no")
        }
    }

    #[derive(Serialize, Deserialize)]
    enum Choosy {
        First(Picky),
        Second,
    }

    fn name<V: Value>() -> String {
        V::type_name()
    }
    assert_eq!(name::<(Event, u64)>(), "(Event, u64)");
    assert_eq!(name::<(String, Choosy, Chain, u8)>(), "(String, Choosy, Chain, u8)");
    assert_eq!(name::<(Option<IpAddr>, [IpAddr; 3], u8)>(), "(Option<String>, [String; 3], u8)");
    assert_eq!(name::<HashMap<IpAddr, u64>>(), "Map<String, u64>");
    assert_eq!(name::<HashMap<Picky, u64>>(), "Map<String, u64>");
    assert_eq!(name::<(Picky, u8)>(), "(String, _)");
}

#[test]
fn a_name_with_unknown_parts_matches_whatever_fills_them() {
    for (a, b, is_match) in [
        ("(Event, _)", "(Event, u64)", true),
        ("Map<String, _>", "Map<String, Vec<(u8, u8)>>", true),
        ("(String, _, _)", "[String; 3]", true),
        ("Vec<(Option<String>, _)>", "Vec<(Option<String>, Map<u8, u8>)>", true),
        ("Map<String, u64>", "Map<String, String>", false),
        ("(Event, _)", "(Other, u64)", false),
        ("(Event, _)", "(Event, u64, u64)", false),
        ("Vec<_>", "Option<u8>", false),
        ("my_type", "my_other_type", false),
        ("[u8; 99999999999]", "(u8, u8)", false),
    ] {
        assert_eq!([matches(a, b), matches(b, a)], [is_match; 2], "{a} and {b}");
    }
}

#[test]
fn awkward_serde_types_round_trip() {
    let leaf = Item { id: 2, note: Some("x".into()), parts: vec![] };
    round_trips(Item { id: 1, note: None, parts: vec![leaf] });
    round_trips(Flat { hosts: (0..20).map(|n| (n.to_string(), [n; 4].into())).collect() });
    round_trips(vec![Untagged::Small(1), Untagged::Large(300), Untagged::Text("1".into())]);
    round_trips(Untagged::Text("top".into()));
    round_trips(Tagged::Point { x: -1 });
    round_trips(json!({"a": [1, -1, 0.5, null, "x", {}], "b": u64::MAX}));
    round_trips((0..50).collect::<HashSet<u8>>());
    round_trips((Some(Some(1u8)), None::<Option<u8>>, u128::MAX, i128::MIN, ()));
}

#[test]
fn values_that_would_not_come_back_are_refused() {
    assert!(value_bytes(&Some(None::<u8>)).unwrap_err().contains("another value"));
    assert!(value_bytes(&vec![Some(())]).is_err());
    assert!(value_bytes(&Some(json!(null))).is_err());
    assert!(value_bytes(&Untagged::Large(1)).is_err());
    assert!(value_bytes(&Untagged::Huge(u128::MAX)).unwrap_err().contains("not be read back"));
}

/// Short and of few letters, so that prefixes, zeroes and ties are common.
fn tricky_bytes() -> impl Strategy<Value = Vec<u8>> {
    vec(prop::sample::select(&[0u8, 1, 0xff][..]), 0..4)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn integer_keys_sort_naturally(a: (i128, u64, i8, isize), b: (i128, u64, i8, isize)) {
        keeps_order(a.0, b.0);
        keeps_order(a.1, b.1);
        keeps_order((a.2, a.3), (b.2, b.3));
    }

    #[test]
    fn float_keys_sort_in_their_total_order(a: u64, b: u64) {
        let [x, y] = [a, b].map(f64::from_bits);
        prop_assert_eq!(key_bytes(&x).cmp(&key_bytes(&y)), x.total_cmp(&y));
        prop_assert_eq!(<f64 as Key>::decode(&key_bytes(&x)).map(f64::to_bits), Ok(a));
    }

    #[test]
    fn tuple_keys_sort_field_by_field(
        keys in vec((tricky_bytes(), (any::<bool>(), "[\0a\u{e9}]{0,2}"), tricky_bytes()), 2),
    ) {
        keeps_order(keys[0].clone(), keys[1].clone());
    }

    #[test]
    fn a_key_has_only_one_encoding(bytes in vec(tricky_bytes(), 3).prop_map(|v| v.concat())) {
        if let Ok(key) = <(Vec<u8>, bool) as Key>::decode(&bytes) {
            prop_assert_eq!(key_bytes(&key), bytes);
        }
    }

    #[test]
    fn values_round_trip(value: (i64, u64, String, Vec<u8>, Option<BTreeMap<i16, char>>)) {
        round_trips(value.0);
        round_trips(value.2.clone());
        round_trips(value.3.clone());
        round_trips(value);
    }
}
