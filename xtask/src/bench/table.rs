//! The results as Markdown.

use super::contender::Contender;
use super::measure::{LIMIT_SECONDS, Sample, Series};

/// The runs of several contenders at one job. The first is the one that the others are compared with.
pub struct Race {
    pub title: String,
    pub contenders: &'static [Contender],
    pub results: Vec<Series>,
    /// For each contender that is one build by ext4img, the share of its CPU time that is serial.
    pub serial: Vec<Option<f64>>,
}

/// One line for each contender in each race, with medians, and the highest peak of memory.
pub fn markdown(races: &[Race]) -> String {
    let mut table = String::from(
        "| Corpus | Tool | Seconds | Times the first's | CPU seconds | Peak RSS, MiB | New disk, MiB | Serial |\n|---|---|--:|--:|--:|--:|--:|--:|\n",
    );
    for Race { title, contenders, results, serial } in races {
        let Series::Finished(base) = &results[0] else { unreachable!("the first is not capped") };
        for ((contender, series), serial) in contenders.iter().zip(results).zip(serial) {
            if matches!(series, Series::LeftOut) {
                continue;
            }
            let serial = serial.map_or("-".into(), |share| format!("{:.1}%", 100.0 * share));
            let (name, cells) = (contender.name, cells(series, base));
            table += &format!("| {title} | {name} | {cells} | {serial} |\n");
        }
    }
    table
}

pub fn seconds(samples: &[Sample]) -> f64 {
    median(samples.iter().map(|sample| sample.seconds))
}

/// Neighbouring runs met the same conditions, so their ratio varies less than they do.
pub fn ratio(samples: &[Sample], base: &[Sample]) -> f64 {
    median(samples.iter().zip(base).map(|(a, b)| a.seconds / b.seconds))
}

fn cells(series: &Series, base: &[Sample]) -> String {
    match series {
        Series::Finished(samples) => {
            let ratio = ratio(samples, base);
            let peak_kib = samples.iter().map(|sample| sample.peak_kib).max().unwrap_or(0);
            let disk =
                median(samples.iter().map(|sample| sample.disk_bytes as f64)) / f64::from(1 << 20);
            let cpu = median(samples.iter().map(|sample| sample.cpu_seconds));
            format!(
                "{:.3} | {ratio:.2} | {cpu:.2} | {:.1} | {disk:.1}",
                seconds(samples),
                peak_kib as f64 / 1024.0
            )
        }
        Series::LeftOut => String::new(),
        Series::Stopped => {
            let ratio = (f64::from(LIMIT_SECONDS) / seconds(base)).floor();
            format!("over {LIMIT_SECONDS} | over {ratio} | - | - | -")
        }
    }
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn samples(seconds: &[f64]) -> Vec<Sample> {
        seconds
            .iter()
            .map(|&seconds| Sample {
                seconds,
                cpu_seconds: 0.5,
                peak_kib: 2048,
                disk_bytes: 5 << 20,
            })
            .collect()
    }

    #[test]
    fn the_ratio_is_the_median_of_pairs() {
        let other = Series::Finished(samples(&[10.0, 4.0, 12.0]));
        assert_eq!(cells(&other, &samples(&[1.0, 2.0, 4.0])), "10.000 | 3.00 | 0.50 | 2.0 | 5.0");
    }

    #[test]
    fn a_stopped_contender_gives_a_lower_bound() {
        assert_eq!(cells(&Series::Stopped, &samples(&[6.0, 8.0])), "over 60 | over 8 | - | - | -");
    }
}
