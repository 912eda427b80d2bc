'use strict';
// Evaluates source in mongosh's global scope, and remembers the text that ran, so that errors can be located.

const { stateOf } = require('../adapter/shell.js');
const cache = require('./cache.js');

class Evaluator {
  /**
   * The text of each script, by the name that stack traces give it.
   * @type {Map<string, string | undefined>}
   */
  #texts = new Map();
  /**
   * The files that scripts have run with `load()`.
   * @type {Set<string>}
   */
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
    // Globals that an indirect `eval` declares can be deleted again, unlike those of a script.
    return this.eval.call(undefined, named);
  }

  /**
   * Runs rewritten code inside a function. The rewriter declares helpers such as `_excluded`. As globals,
   * they would be removed when the shell is restored, or be overwritten by the helpers of another script.
   * @param {string} rewritten
   * @param {string} name
   */
  runInOwnScope(rewritten, name) {
    return this.run(`(() => {${rewritten}\n})();`, name);
  }

  /**
   * Runs source through mongosh's rewriter, which adds the implicit awaits, and evaluates the result.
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
   * Returns the cache key for the rewritten form of `source`.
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
 * Gets a script's text from V8's debugger, which is the only source for code that mongosh rewrote by itself.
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
