import js from '@eslint/js';
import globals from 'globals';

const shell = ['db', '__env', 'miri', 'print', 'printjson', 'sleep', 'ObjectId', 'ISODate', 'NumberLong'];

export default [
  { ignores: ['target/'] },
  js.configs.recommended,
  {
    languageOptions: { globals: globals.node },
    rules: { eqeqeq: 'error', 'no-var': 'error', 'prefer-const': 'error' },
  },
  {
    files: ['js-prelude/**/*.js', 'tests/prelude/*.js', 'packaging/npm/*.js'],
    languageOptions: { sourceType: 'commonjs' },
  },
  {
    files: ['fixtures/**'],
    languageOptions: { globals: Object.fromEntries(shell.map((name) => [name, 'readonly'])) },
  },
];
