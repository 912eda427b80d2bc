//! Wall time and peak memory.

use std::{
    process::Command,
    time::{Duration, Instant},
};

use crate::rig::{Ran, Running, process};

pub fn seconds(command: &mut Command) -> f64 {
    let started = Instant::now();
    process::run(command);
    started.elapsed().as_secs_f64()
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

pub fn from_env(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// Runs miri to its end, and returns the peak resident megabytes of miri and of its mongosh. Linux only.
pub fn with_peaks(command: &mut Command) -> (Ran, [f64; 2]) {
    let read =
        |pid: &str, file: &str| std::fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap_or_default();
    let peak = |pid: &str| {
        read(pid, "status").split("VmHWM:").nth(1)?.split_whitespace().next()?.parse::<f64>().ok()
    };
    let (mut running, mut peaks) = (Running::start(command), [0.0_f64; 2]);
    let (miri, started) = (running.pid().to_string(), Instant::now());
    while !running.has_ended() {
        peaks[0] = peaks[0].max(peak(&miri).unwrap_or_default() / 1024.0);
        for child in read(&miri, &format!("task/{miri}/children")).split_whitespace() {
            peaks[1] = peaks[1].max(peak(child).unwrap_or_default() / 1024.0);
        }
        std::thread::sleep(
            (started.elapsed() / 50).clamp(Duration::from_millis(1), Duration::from_millis(50)),
        );
    }
    (running.finish().ok(), peaks)
}
