//! Skewed choices.

use fastrand::Rng;

/// Draws `k` from `0..count` with a chance proportional to `(k + 1)^-exponent`.
///
/// It inverts the integral of that curve and rejects the excess (Hörmann and Derflinger), which
/// needs no table, so a restarted process is at full speed at once.
pub struct Zipf {
    pub(super) count: u64,
    exponent: f64,
    least_area: f64,
    most_area: f64,
}

impl Zipf {
    /// `count` is one at least. An `exponent` of 0 is uniform.
    pub fn new(count: u64, exponent: f64) -> Zipf {
        // The integral below has another form at exactly 1, which this is too close to tell from.
        let exponent = if (exponent - 1.0).abs() < 1e-6 { 1.0 + 1e-6 } else { exponent };
        let area = |x| Zipf::area(x, exponent);
        Zipf { count, exponent, least_area: area(1.5) - 1.0, most_area: area(count as f64 + 0.5) }
    }

    fn area(x: f64, exponent: f64) -> f64 {
        x.powf(1.0 - exponent) / (1.0 - exponent)
    }

    /// Draws one. The lowest are the likeliest.
    pub fn draw(&self, rng: &mut Rng) -> u64 {
        let Zipf { count, exponent, least_area, most_area } = *self;
        if exponent == 0.0 {
            return rng.u64(..count);
        }
        loop {
            let area = least_area + rng.f64() * (most_area - least_area);
            let x = (area * (1.0 - exponent)).powf(1.0 / (1.0 - exponent));
            let rank = x.round().clamp(1.0, count as f64);
            if x >= rank || area >= Zipf::area(rank + 0.5, exponent) - rank.powf(-exponent) {
                return rank as u64 - 1;
            }
        }
    }
}

#[test]
fn zipf_draws_each_key_as_often_as_it_should() {
    for exponent in [0.0, 0.5, 0.99, 1.0, 2.0] {
        let (zipf, mut rng, mut seen) = (Zipf::new(10, exponent), Rng::with_seed(1), [0.0; 10]);
        (0..100_000).for_each(|_| seen[zipf.draw(&mut rng) as usize] += 1e-5);
        let weights: Vec<f64> = (1..=10).map(|rank| f64::from(rank).powf(-exponent)).collect();
        for (seen, weight) in seen.iter().zip(&weights) {
            let expected = weight / weights.iter().sum::<f64>();
            assert!((seen - expected).abs() < 0.005, "{exponent}: {seen} is not {expected}");
        }
    }
}
