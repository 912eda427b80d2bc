'use strict';
// Evaluates source in mongosh's global scope, and keeps the text that ran, for errors.

const { stateOf } = require('../adapter/shell.js');
const cache = require('./cache.js');

class Evaluator {
  /** @type {Map<string, string | undefined>} by the name that stack traces give */
  #texts = new Map();
  /** @type {Set<string>} the files that scripts have brought in with `load()` */
  loaded = new Set();

  /** @param {any} shell */
  constructor(shell) {
    const { evaluationListener: listener } = stateOf(shell.config);
    this.listener = listener;
    this.eval = shell.eval;
    this.rewrite = shell.__asyncRewrite;
    this.version = shell.version();
    const onLoad = listener.onLoad.bind(listener);
    listener.onLoad = async (/** @type {string} */ file) => {
      const found = await onLoad(file);
      this.loaded.add(found.resolvedFilename);
      return found;
    };
  }

  newName() {
    const name = `miri-script-${this.#texts.size}`;
    this.#texts.set(name, undefined);
    return name;
  }

  /**
   * @param {string} text
   * @param {string} name
   */
  run(text, name) {
    const named = `${text}\n//# sourceURL=${name}`;
    this.#texts.set(name, named);
    // What `eval` declares can be deleted again.
    return this.eval.call(undefined, named);
  }

  /**
   * The rewriter declares helpers of its own, such as `_excluded`. As globals they would be gone after the next clean
   * slate, or be replaced by those of another text.
   * @param {string} rewritten
   * @param {string} name
   */
  runInOwnScope(rewritten, name) {
    return this.run(`(() => {${rewritten}\n})();`, name);
  }

  /**
   * With the implicit awaits.
   * @param {string} source
   * @param {string} name
   * @param {'global' | 'own'} scope
   */
  async runRewritten(source, name, scope) {
    if (!this.rewrite) return this.listener.loadExternalCode(source, name);
    const key = this.keyOf(source);
    const text = cache.read(key) ?? cache.write(key, this.rewrite(source));
    return scope === 'own' ? this.runInOwnScope(text, name) : this.run(text, name);
  }

  /**
   * Under which the cache has it rewritten.
   * @param {string} source
   */
  keyOf(source) {
    return cache.sha256(`${this.version}\n${source}`);
  }

  /**
   * @param {string} name from `newName`, or a file of `loaded`
   * @returns {string | undefined}
   */
  textOf(name) {
    return this.#texts.get(name) ?? askDebugger(name);
  }
}

/**
 * What mongosh rewrote by itself, only V8 still has.
 * @param {string} name
 */
function askDebugger(name) {
  const { unescape } = require('node:querystring');
  const session = new (require('node:inspector').Session)();
  let [scriptId, text] = ['', /** @type {string | undefined} */ (undefined)];
  session.connect();
  try {
    session.on('Debugger.scriptParsed', ({ params }) => {
      if (params.url === name || unescape(params.url) === `file://${name}`) scriptId = params.scriptId;
    });
    // Within one thread, the answers come before `post` returns.
    session.post('Debugger.enable');
    session.post('Debugger.getScriptSource', { scriptId }, (_, found) => (text = found?.scriptSource));
  } finally {
    session.disconnect();
  }
  return text;
}

exports.Evaluator = Evaluator;
