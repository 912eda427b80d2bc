'use strict';
// Compiles a TypeScript file with the project's own compiler. miri translates the files that imports name, so
// this is only for a file whose path a script computes.

const fs = require('node:fs');
const { createRequire } = require('node:module');
const path = require('node:path');

/**
 * @param {string} file
 * @returns {string | undefined} CommonJS, if the project has the `typescript` package
 */
exports.compileWithProjectTypeScript = (file) => {
  let ts;
  try {
    ts = createRequire(file)('typescript');
  } catch {
    return undefined;
  }
  const config = ts.findConfigFile(path.dirname(file), fs.existsSync);
  const host = { ...ts.sys, readDirectory: () => [], onUnRecoverableConfigFileDiagnostic() {} };
  const stated = config ? ts.getParsedCommandLineOfConfigFile(config, {}, host)?.options : undefined;
  const compilerOptions = {
    target: ts.ScriptTarget.ES2020,
    esModuleInterop: true,
    ...stated,
    module: ts.ModuleKind.CommonJS,
  };
  return ts.transpileModule(fs.readFileSync(file, 'utf8'), { fileName: file, compilerOptions }).outputText;
};
