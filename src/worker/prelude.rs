//! The JavaScript that runs inside mongosh, embedded in the binary.

use serde_json::{Map, Value};

macro_rules! embed {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../js-prelude/", $name)))),*]
    };
}

const BOOT: &str = include_str!("../../js-prelude/boot.js");
const FILES: &[(&str, &str)] = embed![
    "../src/model/mongodb_commands.json",
    "adapter/commands.js",
    "adapter/driver.js",
    "adapter/gateway.js",
    "adapter/operation.js",
    "adapter/parts.js",
    "adapter/shell.js",
    "backfill/backfill.js",
    "backfill/checkpoint.js",
    "backfill/guarded.js",
    "backfill/identity.js",
    "backfill/ids.js",
    "backfill/lag.js",
    "backfill/pace.js",
    "backfill/transaction.js",
    "backfill/writes.js",
    "background/health.js",
    "background/pace.js",
    "background/ranged-write.js",
    "background/ranges.js",
    "background/stage.js",
    "background/statements.js",
    "batching/batcher.js",
    "batching/output.js",
    "batching/writes.js",
    "bson/classes.js",
    "bson/codec.js",
    "bson/decoder.js",
    "bson/elements.js",
    "bson/tracked-document.js",
    "bson/writing.js",
    "calls/activity.js",
    "calls/call-sites.js",
    "calls/channel.js",
    "calls/command-log.js",
    "calls/counts.js",
    "calls/describe.js",
    "calls/state-guard.js",
    "calls/timers.js",
    "calls/trace.js",
    "calls/transaction.js",
    "calls/unawaited.js",
    "models/loading.js",
    "models/mongoose.js",
    "models/offline.js",
    "mongosh/cache.js",
    "mongosh/evaluator.js",
    "mongosh/functions.js",
    "mongosh/modules.js",
    "mongosh/snapshot.js",
    "mongosh/units.js",
    "node/compiler.js",
    "node/environment.js",
    "node/files.js",
    "node/host.js",
    "node/linking.js",
    "node/loader-hooks.js",
    "node/native.js",
    "node/socks.js",
    "session.js",
    "trial/redirect.js",
    "undo/before-images.js",
    "undo/deletes.js",
    "undo/failures.js",
    "undo/match-counts.js",
    "undo/outputs.js",
    "undo/prefetched.js",
    "undo/read-back.js",
    "undo/recorder.js",
    "undo/statements.js",
    "undo/writes.js",
    "worker.js",
];

/// The descriptor from which mongosh reads `source`.
pub const SOURCE_FD: i32 = 4;
/// The descriptor of the worker's channel; `channel.js` has the same number.
pub const CHANNEL_FD: i32 = 3;

/// The code passed to `--eval`. It is all that appears in mongosh's arguments and its log.
pub const BOOTSTRAP: &str =
    "require('vm').runInThisContext(require('fs').readFileSync(4, 'utf8'))(globalThis, require)";

/// The source of a JavaScript function that runs `main` of the file `entry` with `argument`.
pub fn source(entry: &str, argument: &Value) -> String {
    let files: Map<String, Value> =
        FILES.iter().map(|(name, text)| ((*name).into(), (*text).into())).collect();
    // The argument goes through `JSON.parse`, where `__proto__` is an ordinary key.
    let (files, argument) = (Value::from(files), Value::from(argument.to_string()));
    format!(
        "(shell, require) => {{ const exports = {{}};\n{BOOT}\n\
         return exports.boot(shell, require, {files}, '{entry}', JSON.parse({argument})); }}"
    )
}
