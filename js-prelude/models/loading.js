'use strict';
// Loads the application's model files with its own Mongoose, and finds the models that they define.

const { createRequire } = require('node:module');

/** @typedef {{ path: string, load: () => Promise<any> }} ModelFile */

/** @type {(name: string, file: string) => any} */
function packageFor(name, file) {
  const load = createRequire(file);
  try {
    load.resolve(name);
  } catch {
    return undefined;
  }
  return load(name);
}

/**
 * Makes `connect()` succeed at once without connecting, and keeps models from creating collections and indexes.
 * @param {any} mongoose
 * @param {Set<any>} models gets each model that is compiled, on whichever connection
 */
function disarm(mongoose, models) {
  mongoose.Model.init = function () {
    models.add(this);
    return Promise.resolve(this);
  };
  for (const prototype of [mongoose.Connection.prototype, Object.getPrototypeOf(mongoose.connection)]) {
    prototype.openUri = function (/** @type {unknown[]} */ ...args) {
      // Mongoose 6 passes a callback.
      const callback = args.find((argument) => typeof argument === 'function');
      if (callback) setImmediate(/** @type {any} */ (callback), null, this);
      return (this.$initialConnection = Promise.resolve(this));
    };
  }
}

/**
 * Notes the schemas of NestJS's classes, and the models that its modules ask for.
 * @param {any} nest
 * @param {{ classes: Map<any, string>, features: any[] }} seen
 */
function watchNest({ SchemaFactory, MongooseModule }, seen) {
  const [createForClass, forFeature] = [SchemaFactory.createForClass, MongooseModule.forFeature];
  SchemaFactory.createForClass = function (/** @type {Function} */ target) {
    const schema = createForClass.call(this, target);
    seen.classes.set(schema, target.name);
    return schema;
  };
  MongooseModule.forFeature = function (/** @type {any[]} */ models = [], /** @type {unknown} */ connection) {
    seen.features.push(...models);
    return forFeature.call(this, models, connection);
  };
}

/**
 * Compiles the models as NestJS would when the application starts. A class that no module names counts as a model
 * too, unless it is part of another.
 * @param {any} mongoose
 * @param {{ classes: Map<any, string>, features: any[] }} seen
 */
function compileNestModels(mongoose, { classes, features }) {
  const used = new Set(Object.values(mongoose.models).map((model) => model.schema));
  for (const { name, schema, collection, discriminators = [] } of features) {
    used.add(schema);
    const model = mongoose.models[name] ?? mongoose.model(name, schema, collection);
    for (const child of discriminators) {
      used.add(child.schema);
      if (!model.discriminators?.[child.name]) model.discriminator(child.name, child.schema, child.value);
    }
  }
  // A sub-document may have a schema of its own, made from the same class, so the paths are compared.
  const pathsOf = (/** @type {any} */ schema) => String(Object.keys(schema.obj ?? {}));
  /** @type {(schema: any, depth: number) => string[]} */
  const embeddedIn = (schema, depth) =>
    depth > 9
      ? []
      : schema.childSchemas.flatMap((/** @type {any} */ child) => [
          pathsOf(child.schema),
          ...embeddedIn(child.schema, depth + 1),
        ]);
  const all = [...classes.keys(), ...used];
  for (const [schema, name] of classes) {
    const isEmbedded = all.some(
      (other) => other !== schema && embeddedIn(other, 0).includes(pathsOf(schema)),
    );
    const isPart = schema.options._id === false || (isEmbedded && !schema.options.collection);
    if (!used.has(schema) && !isPart && !mongoose.models[name]) mongoose.model(name, schema);
  }
}

/**
 * @param {ModelFile[]} files
 * @returns {Promise<{ mongoose: any, models: any[] }>} the copy of Mongoose that the first file uses, and all models
 */
exports.loadModels = async (files) => {
  const copiesOf = (/** @type {string} */ name) =>
    [...new Set(files.map(({ path }) => packageFor(name, path)))].filter(Boolean);
  const [models, seen] = [new Set(), { classes: new Map(), features: [] }];
  const copies = copiesOf('mongoose');
  if (copies.length === 0) throw new Error(`the package \`mongoose\` is not installed for ${files[0].path}`);
  for (const mongoose of copies) disarm(mongoose, models);
  for (const nest of copiesOf('@nestjs/mongoose')) watchNest(nest, seen);

  for (const file of files) {
    const exports = await file.load();
    for (const value of [exports, ...Object.values(Object(exports))])
      if (value?.modelName && value.schema) models.add(value);
  }
  compileNestModels(copies[0], seen);
  for (const mongoose of copies) for (const model of Object.values(mongoose.models)) models.add(model);
  return { mongoose: copies[0], models: [...models] };
};
