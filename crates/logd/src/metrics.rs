//! Numbers in the text format of Prometheus.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Mutex;

use crate::lock;

/// A metric's name and its help. It is a counter if the name ends in `_total`, and else a gauge.
pub type Metric = (&'static str, &'static str);

/// The values of some metrics.
#[derive(Default)]
pub struct Metrics(Mutex<BTreeMap<Metric, BTreeMap<String, f64>>>);

impl Metrics {
    /// Adds to the value with these labels.
    pub fn add(&self, metric: Metric, labels: &[(&str, &dyn Display)], amount: f64) {
        self.change(metric, labels, |value| *value += amount);
    }

    /// Replaces it.
    pub fn set(&self, metric: Metric, labels: &[(&str, &dyn Display)], new: f64) {
        self.change(metric, labels, |value| *value = new);
    }

    fn change(
        &self,
        metric: Metric,
        labels: &[(&str, &dyn Display)],
        change: impl FnOnce(&mut f64),
    ) {
        let write = |(name, value): &(&str, &dyn Display)| {
            format!("{name}=\"{}\"", value.to_string().replace('\\', r"\\").replace('"', "\\\""))
        };
        let labels = Vec::from_iter(labels.iter().map(write)).join(",");
        change(lock(&self.0).entry(metric).or_default().entry(labels).or_default());
    }

    /// The page that is scraped.
    pub fn render(&self) -> String {
        let mut page = String::new();
        for ((name, help), values) in &*lock(&self.0) {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            page += &format!("# HELP {name} {help}\n# TYPE {name} {kind}\n");
            page.extend(values.iter().map(|(labels, value)| match labels.as_str() {
                "" => format!("{name} {value}\n"),
                _ => format!("{name}{{{labels}}} {value}\n"),
            }));
        }
        page
    }
}
