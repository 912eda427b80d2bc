// Node's ES module hooks for driver-style scripts: stored and TypeScript sources, and `mongodb` for
// projects that have no copy of their own. They run on a thread of their own.

/** @type {Record<string, string>} */
const sources = {};
/** @type {Set<string>} */
const modules = new Set();
/** @type {string[]} */
let standIn = [];

const STAND_IN_URL = 'miri:mongodb';

/** @param {{ sources: Record<string, string>, modules: string[], standIn: string[] }} data */
export function initialize(data) {
  Object.assign(sources, data.sources);
  data.modules.forEach((url) => modules.add(url));
  standIn = data.standIn;
}

/** @type {import('node:module').ResolveHook} */
export async function resolve(specifier, context, next) {
  if (specifier in sources) return { url: specifier, shortCircuit: true };
  try {
    return await next(specifier, context);
  } catch (error) {
    if (specifier === 'mongodb') return { url: STAND_IN_URL, shortCircuit: true };
    if (!specifier.startsWith('.') || !context.parentURL || !(context.parentURL in sources)) throw error;
    // TypeScript leaves the ending out, or writes `.js` for `.ts`.
    const endings = ['.ts', '.js', '/index.ts', '/index.js'].map((ending) => specifier + ending);
    for (const candidate of [specifier.replace(/js$/, 'ts'), ...endings]) {
      try {
        return await next(candidate, context);
      } catch {
        continue;
      }
    }
    throw error;
  }
}

/** @type {import('node:module').LoadHook} */
export async function load(url, context, next) {
  if (url === STAND_IN_URL) {
    const source = `const all = globalThis[Symbol.for('miri.mongodb')];
      export default all; export const { ${standIn.join(', ')} } = all;`;
    return { format: 'module', source, shortCircuit: true };
  }
  if (url in sources) return { format: 'module', source: sources[url], shortCircuit: true };
  // A `.js` file with `export` is a module, whatever package.json says.
  return next(url, modules.has(url) ? { ...context, format: 'module' } : context);
}
