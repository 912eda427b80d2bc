'use strict';
// Picks the frames that lie in the user's files out of an error's stacks. A frame points into the text that
// ran, so that text is sent too, and miri maps the position back to the source file.

const { fileURLToPath } = require('node:url');

/**
 * @typedef {object} Origin
 * @property {string} text of a script that V8 ran
 * @property {{ path: string, start: number, code: string }[]} parts
 *   the stretches of that text that come from the user's files
 */
/** @typedef {{ frames: { path: string, offset: number }[], code: Record<string, string> }} Trace */

/** Stacks must be deep, because the rewriter makes two frames of each function and mongosh adds its own. */
const STACK_DEPTH = 60;
const FRAME = /^\s+at (async )?(?:[^(\n]* \((?=.*\)$))?(.+?):(\d+):(\d+)\)?$/gm;
const LINE_END = /\r\n|[\n\r\u2028\u2029]/g;

/** @type {(text: string, line: number, column: number) => number} */
function offsetOf(text, line, column) {
  const ends = new RegExp(LINE_END);
  while (line > 1 && ends.exec(text)) line -= 1;
  return ends.lastIndex + column - 1;
}

/**
 * @param {any} error
 * @param {{ stack?: string }[]} sites of the database calls that the error passed through
 * @param {(script: string) => Origin | undefined} findOrigin
 * @returns {Trace}
 */
function traceOf(error, sites, findOrigin) {
  /** @type {Map<string, Origin | undefined>} */
  const origins = new Map();
  /** @type {Trace['code']} */
  const code = {};
  const framesOf = (/** @type {unknown} */ stack) =>
    [...String(stack).matchAll(FRAME)].flatMap(([, isAsync, name, line, column]) => {
      const script = name.startsWith('file:') ? fileURLToPath(name) : name;
      if (!origins.has(script)) origins.set(script, findOrigin(script));
      const origin = origins.get(script);
      const at = origin ? offsetOf(origin.text, Number(line), Number(column)) : -1;
      const part = origin?.parts.find(({ start, code }) => at >= start && at < start + code.length);
      if (!part) return [];
      code[part.path] = part.code;
      return [{ path: part.path, offset: Buffer.byteLength(part.code.slice(0, at - part.start)), isAsync }];
    });
  try {
    const [own, called] = [framesOf(error?.stack), sites.flatMap((site) => framesOf(site.stack))];
    // Frames that only awaited the failed call are less precise than the call's own site.
    return { frames: called.length > 0 && own[0]?.isAsync ? called : [...own, ...called], code };
  } catch {
    // A failure to locate the error must not hide the error itself.
    return { frames: [], code: {} };
  }
}

module.exports = { STACK_DEPTH, traceOf };
