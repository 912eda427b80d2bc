'use strict';
// Makes `toString()` return the text of a function as its author wrote it. A function reaches the database as
// text, for example in `$where`, so it must not include miri's insertions. `function_text.rs` and
// `async_tracking.rs` leave the markers that this file reads.

const { Buffer } = require('node:buffer');

const ORIGINAL = /["']<miri(?:-arrow)?>[\w+/=]*["']/g;
const OF_BLOCK = /["']<miri>([\w+/=]*)["'];\s*}$/;
const OF_ARROW = /["']<miri-arrow>([\w+/=]*)["']/g;
/** Matches code that miri inserted. The text of an arrow function may end before the closing marker. */
const INSERTED = /\/\*<miri\*\/.*?(\/\*miri>\*\/|$)/g;
/** Matches comments. Escapes and strings are matched first, so that no comment is found inside them. */
const COMMENT = /(\\.|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'|`(?:\\.|[^`\\])*`)|\/\*[^]*?\*\/|\/\/.*/g;

/** This becomes mongosh's own `toString`, which returns the text from before its rewriter. */
let asRun = Function.prototype.toString;

/**
 * Returns the function's original text in base64. Its inner functions have markers too, but shorter ones.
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
 * Returns the text of a function as it runs, without comments or markers.
 * @param {Function} code
 */
exports.codeOf = (code) =>
  asRun
    .call(code)
    .replace(ORIGINAL, '')
    .replace(COMMENT, (_, kept) => kept ?? ' ');
