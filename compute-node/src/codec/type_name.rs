//! Names a type by what it asks of a deserializer. Unlike `std::any::type_name`, that does not
//! depend on the compiler, the crate or the module.
//!
//! A tuple asks for its second field only once it has its first, so the probe also makes up a value of
//! each type. Where one is refused it tries again, with another string or another variant. Fields after
//! one that refuses them all are named `_`.

use std::cell::{Cell, RefCell};

use serde::de::value::{Error, U32Deserializer};
use serde::de::{self, DeserializeOwned, DeserializeSeed, Expected, Visitor};

/// Ends the descent into recursive types.
const MAX_DEPTH: u32 = 16;
const MAX_TRIES: usize = 1000;

/// One of these suits most types that parse a string.
const STRINGS: [&str; 12] = [
    "",
    "1",
    "1.1.1.1",
    "::1",
    "1.1.1.1:1",
    "[::1]:1",
    "11111111-1111-4111-8111-111111111111",
    "2001-01-01T01:01:01Z",
    "2001-01-01T01:01:01",
    "2001-01-01",
    "01:01:01",
    "a://a",
];

pub fn of<T: DeserializeOwned>() -> String {
    let choices = Choices::default();
    let mut best: Option<(usize, String)> = None;
    for _ in 0..MAX_TRIES {
        let mut name = unknown();
        // Only the name matters, and it is set even if the made-up value is refused.
        let probe = Probe { name: &mut name, depth: 0, inside_named: false, choices: &choices };
        let _ = T::deserialize(probe);
        let is_gap = |word: &&str| *word == "_";
        let gaps = name.split(|c: char| !c.is_alphanumeric() && c != '_').filter(is_gap).count();
        if best.as_ref().is_none_or(|(fewest, _)| gaps < *fewest) {
            best = Some((gaps, name));
        }
        if gaps == 0 || !choices.try_others() {
            break;
        }
    }
    best.expect("there has been a try").1
}

/// Which string or variant one try picks at each point, and among how many.
#[derive(Default)]
struct Choices {
    picks: RefCell<Vec<(usize, usize)>>,
    made: Cell<usize>,
    /// How many had been made when a value was first refused.
    refused_after: Cell<Option<usize>>,
}

impl Choices {
    fn pick(&self, among: usize) -> usize {
        let at = self.made.replace(self.made.get() + 1);
        let mut picks = self.picks.borrow_mut();
        if at == picks.len() {
            picks.push((0, among));
        }
        picks[at].0
    }

    fn note<T>(&self, result: Result<T, Error>) -> Result<T, Error> {
        if result.is_err() && self.refused_after.get().is_none() {
            self.refused_after.set(Some(self.made.get()));
        }
        result
    }

    /// Changes the last pick before the refusal that has another to offer. Says whether one had.
    fn try_others(&self) -> bool {
        let mut picks = self.picks.borrow_mut();
        picks.truncate(self.refused_after.take().unwrap_or(0));
        self.made.set(0);
        while let Some((pick, among)) = picks.pop() {
            if pick + 1 < among {
                picks.push((pick + 1, among));
                return true;
            }
        }
        false
    }
}

fn unknown() -> String {
    "_".into()
}

struct Probe<'a> {
    name: &'a mut String,
    depth: u32,
    /// Nothing inside a struct or enum is part of its name, so there collections stay empty.
    inside_named: bool,
    choices: &'a Choices,
}

/// Hands out a number of probes, and keeps the names that they find.
struct Parts<'a> {
    names: Vec<String>,
    next: usize,
    depth: u32,
    inside_named: bool,
    choices: &'a Choices,
}

impl<'a> Probe<'a> {
    fn parts(&self, count: usize) -> Parts<'a> {
        let depth = self.depth + 1;
        let inside_named = self.inside_named;
        Parts { names: vec![unknown(); count], next: 0, depth, inside_named, choices: self.choices }
    }

    fn named(self, name: &str, count: usize) -> Parts<'a> {
        *self.name = name.into();
        Parts { inside_named: true, ..self.parts(count) }
    }
}

impl Parts<'_> {
    fn probe(&mut self) -> Result<Probe<'_>, Error> {
        let Self { depth, inside_named, choices, .. } = *self;
        let name = self.names.get_mut(self.next).filter(|_| depth <= MAX_DEPTH);
        self.next += 1;
        let name = name.ok_or_else(|| de::Error::custom("too deep"))?;
        Ok(Probe { name, depth, inside_named, choices })
    }

    /// The next part, or `None` if there is no other or it is refused.
    fn next<'de, S: DeserializeSeed<'de>>(&mut self, seed: S) -> Option<S::Value> {
        let choices = self.choices;
        let is_at_end = self.next >= self.names.len();
        let part = self.probe().and_then(|probe| seed.deserialize(probe));
        if is_at_end { part.ok() } else { choices.note(part).ok() }
    }
}

/// The name of a struct with a flattened field or of an internally tagged enum, which `serde`
/// gives away only in the text of its errors.
fn derived_name(visitor: &dyn Expected) -> Option<String> {
    let text = visitor.to_string();
    let mut prefixes = ["struct ", "internally tagged enum "].into_iter();
    prefixes.find_map(|prefix| text.strip_prefix(prefix)).map(String::from)
}

macro_rules! scalars {
    ($($method:ident $name:literal $visit:ident($($value:expr)?);)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            *self.name = $name.into();
            visitor.$visit($($value)?)
        }
    )*};
}

type Name = &'static str;
type Names = &'static [Name];

impl<'de> de::Deserializer<'de> for Probe<'_> {
    type Error = Error;

    // Ones, which the `NonZero` types accept too.
    scalars! {
        deserialize_bool "bool" visit_bool(false);
        deserialize_u8 "u8" visit_u8(1);
        deserialize_u16 "u16" visit_u16(1);
        deserialize_u32 "u32" visit_u32(1);
        deserialize_u64 "u64" visit_u64(1);
        deserialize_u128 "u128" visit_u128(1);
        deserialize_i8 "i8" visit_i8(1);
        deserialize_i16 "i16" visit_i16(1);
        deserialize_i32 "i32" visit_i32(1);
        deserialize_i64 "i64" visit_i64(1);
        deserialize_i128 "i128" visit_i128(1);
        deserialize_f32 "f32" visit_f32(1.0);
        deserialize_f64 "f64" visit_f64(1.0);
        deserialize_char "char" visit_char('1');
        deserialize_identifier "String" visit_str("");
        deserialize_bytes "ByteBuf" visit_bytes(&[]);
        deserialize_byte_buf "ByteBuf" visit_bytes(&[]);
        deserialize_unit "()" visit_unit();
        deserialize_ignored_any "any" visit_unit();
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        *self.name = "String".into();
        visitor.visit_str(STRINGS[self.choices.pick(STRINGS.len())])
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_str(visitor)
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        *self.name = derived_name(&visitor).unwrap_or_else(|| "any".into());
        visitor.visit_unit()
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.inside_named {
            return visitor.visit_none();
        }
        let mut parts = self.parts(1);
        let value = visitor.visit_some(parts.probe()?);
        *self.name = format!("Option<{}>", parts.names[0]);
        value
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let mut parts = self.parts(if self.inside_named { 0 } else { 1 });
        let value = visitor.visit_seq(&mut parts);
        *self.name = format!("Vec<{}>", parts.names.concat());
        value
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if let Some(name) = derived_name(&visitor) {
            return visitor.visit_map(&mut self.named(&name, 0));
        }
        let mut parts = self.parts(if self.inside_named { 0 } else { 2 });
        let value = visitor.visit_map(&mut parts);
        *self.name = format!("Map<{}>", parts.names.join(", "));
        value
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Error> {
        let mut parts = self.parts(len);
        let value = visitor.visit_seq(&mut parts);
        *self.name = match parts.names.as_slice() {
            [first, rest @ ..] if len != 2 && rest.iter().all(|name| name == first) => {
                format!("[{first}; {len}]")
            }
            [] => "[_; 0]".into(),
            names => format!("({})", names.join(", ")),
        };
        value
    }

    fn deserialize_unit_struct<V>(self, name: Name, visitor: V) -> Result<V::Value, Error>
    where
        V: Visitor<'de>,
    {
        *self.name = name.into();
        visitor.visit_unit()
    }

    fn deserialize_newtype_struct<V>(self, name: Name, visitor: V) -> Result<V::Value, Error>
    where
        V: Visitor<'de>,
    {
        visitor.visit_newtype_struct(self.named(name, 1).probe()?)
    }

    fn deserialize_tuple_struct<V>(self, name: Name, len: usize, v: V) -> Result<V::Value, Error>
    where
        V: Visitor<'de>,
    {
        v.visit_seq(&mut self.named(name, len))
    }

    fn deserialize_struct<V>(self, name: Name, fields: Names, v: V) -> Result<V::Value, Error>
    where
        V: Visitor<'de>,
    {
        self.deserialize_tuple_struct(name, fields.len(), v)
    }

    fn deserialize_enum<V>(self, name: Name, variants: Names, visitor: V) -> Result<V::Value, Error>
    where
        V: Visitor<'de>,
    {
        let index = self.choices.pick(variants.len()) as u32;
        visitor.visit_enum(Variant { index, contents: self.named(name, 1).probe()? })
    }
}

impl<'de> de::SeqAccess<'de> for Parts<'_> {
    type Error = Error;

    fn next_element_seed<S>(&mut self, seed: S) -> Result<Option<S::Value>, Error>
    where
        S: DeserializeSeed<'de>,
    {
        // A refused element ends the sequence, which is still a good collection.
        Ok(self.next(seed))
    }
}

impl<'de> de::MapAccess<'de> for Parts<'_> {
    type Error = Error;

    fn next_key_seed<S>(&mut self, seed: S) -> Result<Option<S::Value>, Error>
    where
        S: DeserializeSeed<'de>,
    {
        de::SeqAccess::next_element_seed(self, seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        self.next(seed).ok_or_else(|| de::Error::custom("refused"))
    }

    /// Most maps ask for both at once, and so name their values even if no key suits them.
    fn next_entry_seed<K, V>(
        &mut self,
        key: K,
        value: V,
    ) -> Result<Option<(K::Value, V::Value)>, Error>
    where
        K: DeserializeSeed<'de>,
        V: DeserializeSeed<'de>,
    {
        let key = self.next(key);
        Ok(key.zip(self.next(value)))
    }
}

struct Variant<'a> {
    index: u32,
    contents: Probe<'a>,
}

impl<'de, 'a> de::EnumAccess<'de> for Variant<'a> {
    type Error = Error;
    type Variant = Probe<'a>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Probe<'a>), Error> {
        Ok((seed.deserialize(U32Deserializer::new(self.index))?, self.contents))
    }
}

impl<'de> de::VariantAccess<'de> for Probe<'_> {
    type Error = Error;

    fn unit_variant(self) -> Result<(), Error> {
        Ok(())
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Error> {
        seed.deserialize(self)
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_seq(&mut self.parts(len))
    }

    fn struct_variant<V: Visitor<'de>>(self, fields: Names, visitor: V) -> Result<V::Value, Error> {
        self.tuple_variant(fields.len(), visitor)
    }
}
