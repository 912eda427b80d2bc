'use strict';
// Wraps the undocumented parts of mongosh that miri uses. `docs/architecture.md` says what each is for.

/** This symbol marks a promise that mongosh's rewritten code awaits implicitly. */
const IMPLICIT_AWAIT = Symbol.for('@@mongosh.syntheticPromise');
/** This symbol marks the classes of the shell's API. */
const SHELL_CLASS = Symbol.for('@@mongosh.shellApiType');

/**
 * Returns mongosh's service provider, the layer above the driver. It has the `mongoClient` and the
 * `bsonLibrary`.
 * @param {any} db
 */
const providerOf = (db) => db.getMongo()._serviceProvider;

/**
 * Returns mongosh's internal state, which has the `evaluationListener`, the `messageBus` and the global
 * `context`.
 * @param {any} owner `db` or `config`
 */
const stateOf = (owner) => owner?._instanceState;

module.exports = { IMPLICIT_AWAIT, SHELL_CLASS, providerOf, stateOf };
