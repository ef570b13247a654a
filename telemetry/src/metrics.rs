//! The process's Prometheus series. Each is declared once, as a static, and appears when it is first used.

use prometheus::core::Collector;
pub use prometheus::proto;
pub use prometheus::{Histogram, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, gather};
use prometheus::{HistogramOpts, Opts, TextEncoder};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";
pub const SECONDS: &[f64] = &[0.0001, 0.001, 0.005, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0];

/// Declares statics, and `register`, which makes them all appear at once.
#[macro_export]
macro_rules! series {
    ($($name:ident: $kind:ty = $make:expr;)*) => {
        $(pub static $name: std::sync::LazyLock<$kind> = std::sync::LazyLock::new(|| $make);)*

        pub fn register() {
            $(std::sync::LazyLock::force(&$name);)*
        }
    };
}

#[expect(clippy::expect_used, reason = "names are constants, so any start finds a bad one")]
fn registered<M: Collector + Clone + 'static>(metric: prometheus::Result<M>) -> M {
    metric.and_then(|metric| prometheus::register(Box::new(metric.clone())).map(|()| metric)).expect("a valid series")
}

pub fn counter(name: &str, help: &str) -> IntCounter {
    registered(IntCounter::new(name, help))
}

pub fn counters(name: &str, labels: &[&str], help: &str) -> IntCounterVec {
    registered(IntCounterVec::new(Opts::new(name, help), labels))
}

pub fn gauge(name: &str, help: &str) -> IntGauge {
    registered(IntGauge::new(name, help))
}

pub fn gauges(name: &str, labels: &[&str], help: &str) -> IntGaugeVec {
    registered(IntGaugeVec::new(Opts::new(name, help), labels))
}

pub fn histogram(name: &str, buckets: &[f64], help: &str) -> Histogram {
    registered(Histogram::with_opts(HistogramOpts::new(name, help).buckets(buckets.into())))
}

pub fn histograms(name: &str, labels: &[&str], help: &str) -> HistogramVec {
    registered(HistogramVec::new(HistogramOpts::new(name, help).buckets(SECONDS.into()), labels))
}

pub fn text() -> String {
    TextEncoder::new().encode_to_string(&gather()).unwrap_or_default()
}
