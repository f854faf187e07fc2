//! The word after `bench`.

use clap::ValueEnum;
use clap::builder::PossibleValue;
use pandora_bench::Name;

#[derive(Clone, Copy, PartialEq)]
pub enum What {
    Workload(Name),
    Verbs,
    Yardstick,
    Experiments,
    Merge,
    Worker,
}

impl ValueEnum for What {
    /// The list depends on whether the program has registered a workload. It is made a few times in all.
    fn value_variants<'a>() -> &'a [What] {
        let others = [What::Verbs, What::Yardstick, What::Experiments, What::Merge, What::Worker];
        Vec::from_iter(Name::available().map(What::Workload).chain(others)).leak()
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        let (word, help) = match self {
            What::Workload(name) => (name.as_str(), name.definition().about),
            What::Verbs => {
                ("verbs", "SmallBank's verbs with no transaction logic: the transport's limit")
            }
            What::Yardstick => (
                "yardstick",
                "SmallBank beside its verbs alone and beside Redis, which must be installed; with --dir, what \
                 durability costs; with --queue, a queue beside Redis Streams",
            ),
            What::Experiments => ("experiments", "Every fail-over experiment, in one report"),
            What::Merge => (
                "merge",
                "Add up the results of several hosts; with --cluster, verify the data too",
            ),
            What::Worker => return Some(PossibleValue::new("worker").hide(true)),
        };
        Some(PossibleValue::new(word).help(help))
    }
}
