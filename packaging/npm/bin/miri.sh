#!/bin/sh
# The `miri` of the npm package. It becomes the package's own binary for this machine, so arguments, signals
# and the exit code are the binary's own, and no Node.js has to start.
platform=$(uname -sm | tr 'A-Z ' 'a-z-' | sed 's/x86_64/x64/; s/aarch64/arm64/')
binaries=${0%/bin/miri.sh}/binaries
if [ -x "$binaries/$platform/miri" ]; then exec "$binaries/$platform/miri" "$@"; fi

echo "error: this miri-mongo has no binary for $platform, only for" $(ls "$binaries") >&2
echo '  hint: run `make package` on such a machine with the same dist/ folder, and install the new package' >&2
exit 1
