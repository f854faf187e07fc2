//! Sizes and times, as people type them.

use std::time::Duration;

use jiff::Timestamp;

/// Reads `512MiB`, `2G` or `1.5 GB` as bytes. Only `KB`, `MB`, `GB` and `TB` are powers of ten.
pub fn size(text: &str) -> Result<u64, String> {
    let bytes_in = |unit: &str| {
        let Some(power) = ["k", "m", "g", "t"].iter().position(|p| unit.starts_with(p)) else {
            return matches!(unit, "" | "b").then_some(1);
        };
        match &unit[1..] {
            "" | "i" | "ib" => Some(1024u64.pow(power as u32 + 1)),
            "b" => Some(1000u64.pow(power as u32 + 1)),
            _ => None,
        }
    };
    quantity(text, bytes_in).ok_or_else(|| "expected a size such as 512MiB or 2G".into())
}

/// Reads `50ms`, `1.5s` or `2m`. Only zero needs no unit.
pub fn time(text: &str) -> Result<Duration, String> {
    let nanoseconds_in = |unit: &str| match unit {
        "ns" => Some(1),
        "us" | "µs" => Some(1_000),
        "ms" => Some(1_000_000),
        "s" | "sec" => Some(1_000_000_000),
        "m" | "min" => Some(60_000_000_000),
        "h" => Some(3_600_000_000_000),
        "d" => Some(86_400_000_000_000),
        _ => (text == "0").then_some(0),
    };
    let nanoseconds = quantity(text, nanoseconds_in);
    nanoseconds
        .map(Duration::from_nanos)
        .ok_or_else(|| "expected a time such as 50ms or 10s".into())
}

/// Reads a time of day in RFC 3339, or a time that long ago.
pub fn moment(text: &str) -> Result<Timestamp, String> {
    let now = Timestamp::now();
    let ago =
        time(text.trim().trim_end_matches("ago")).ok().and_then(|ago| now.checked_sub(ago).ok());
    let expected = "expected how long ago, such as 10m, or a time with its zone, such as \
                    2026-03-01T14:30:00Z or 2026-03-01T15:30:00+01:00";
    match ago.or_else(|| text.trim().parse().ok()).ok_or(expected)? {
        moment if moment > now => Err(format!("that is in the future; it is now {now:.0}")),
        moment => Ok(moment),
    }
}

fn quantity(text: &str, scale_of: impl Fn(&str) -> Option<u64>) -> Option<u64> {
    let text = text.trim();
    let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    let (number, unit) = text.split_at(digits);
    let value = number.parse::<f64>().ok()? * scale_of(&unit.trim().to_lowercase())? as f64;
    (value < i64::MAX as f64).then_some(value.round() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_times_are_read_as_people_mean_them() {
        assert_eq!(size("512MiB"), Ok(512 << 20));
        assert_eq!(size("2g"), Ok(2 << 30));
        assert_eq!(size("1.5 GB"), Ok(1_500_000_000));
        assert_eq!(size("4096"), Ok(4096));
        assert_eq!(time("50ms"), Ok(Duration::from_millis(50)));
        assert_eq!(time("1.5m"), Ok(Duration::from_secs(90)));
        assert_eq!(time("0"), Ok(Duration::ZERO));
    }

    #[test]
    fn a_moment_is_in_the_past_and_names_its_zone() {
        let noon = moment("2026-03-01T12:00:00Z").unwrap();
        assert_eq!(moment("2026-03-01 13:00:00+01:00"), Ok(noon));
        assert!(moment("2d").unwrap() < moment("10m ago").unwrap());
        for text in ["2026-03-01T12:00:00", "2026-03-01", "9999-01-01T00:00:00Z", "yesterday", ""] {
            assert!(moment(text).is_err(), "{text}");
        }
    }

    #[test]
    fn anything_else_is_refused() {
        for text in ["", "G", "-1G", "1.2.3M", "1e3", "12 parsecs", "99999999999T", "1é"] {
            assert!(size(text).is_err(), "{text}");
        }
        for text in ["", "5", "s", "-1s", "1 fortnight", "9999999999h"] {
            assert!(time(text).is_err(), "{text}");
        }
    }
}
