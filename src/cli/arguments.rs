//! The top of the command line.

use clap::Parser;

use super::{commands::CommandLine, global::Global};

/// A MongoDB migration and patch manager
#[derive(Parser)]
#[command(name = "miri", bin_name = "miri", version, propagate_version = true, max_term_width = 100)]
#[command(after_help = "Example:\n  miri status\n  miri -e production sync --degraded")]
pub struct Arguments {
    #[command(subcommand)]
    pub command: CommandLine,
    #[command(flatten)]
    pub global: Global,
}
