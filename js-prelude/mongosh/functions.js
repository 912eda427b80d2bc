'use strict';
// A function that goes to the database goes as its text, which must be the user's and not miri's.
// `function_text.rs` and `async_tracking.rs` leave the marks that this reads.

const { Buffer } = require('node:buffer');

const ORIGINAL = /["']<miri(?:-arrow)?>[\w+/=]*["']/g;
const OF_BLOCK = /["']<miri>([\w+/=]*)["'];\s*}$/;
const OF_ARROW = /["']<miri-arrow>([\w+/=]*)["']/g;
/** An arrow function may end inside an insertion. */
const INSERTED = /\/\*<miri\*\/.*?(\/\*miri>\*\/|$)/g;
/** Escapes and strings come first, so that no comment is found inside them. */
const COMMENT = /(\\.|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'|`(?:\\.|[^`\\])*`)|\/\*[^]*?\*\/|\/\/.*/g;

/** mongosh's own, which sees through its rewriter. */
let asRun = Function.prototype.toString;

/**
 * The function's own mark, among those of its inner functions.
 * @param {string} text
 */
function originalIn(text) {
  if (!text.endsWith(')')) return OF_BLOCK.exec(text)?.[1];
  return [...text.matchAll(OF_ARROW)].map(([, mark]) => mark).sort((a, b) => b.length - a.length)[0];
}

/** @param {any} shell */
exports.restoreTexts = (shell) => {
  asRun = shell.Function.prototype.toString;
  shell.Function.prototype.toString = function toString() {
    const text = asRun.call(this);
    const original = text.includes('<miri') ? originalIn(text) : undefined;
    return original ? Buffer.from(original, 'base64').toString() : text.replace(INSERTED, '');
  };
};

/**
 * The function as it runs, without comments.
 * @param {Function} code
 */
exports.codeOf = (code) =>
  asRun
    .call(code)
    .replace(ORIGINAL, '')
    .replace(COMMENT, (_, kept) => kept ?? ' ');
