'use strict';
// The parts of mongosh that it does not document. `docs/architecture.md` says what each is for.

/** Marks a promise that rewritten code awaits without being told to. */
const IMPLICIT_AWAIT = Symbol.for('@@mongosh.syntheticPromise');
/** Marks the classes of the shell's API. */
const SHELL_CLASS = Symbol.for('@@mongosh.shellApiType');

/**
 * mongosh's layer above the driver, with the driver's `mongoClient` and its `bsonLibrary`.
 * @param {any} db
 */
const providerOf = (db) => db.getMongo()._serviceProvider;

/**
 * It has the `evaluationListener`, the `messageBus` and the global `context`.
 * @param {any} owner `db` or `config`
 */
const stateOf = (owner) => owner?._instanceState;

module.exports = { IMPLICIT_AWAIT, SHELL_CLASS, providerOf, stateOf };
