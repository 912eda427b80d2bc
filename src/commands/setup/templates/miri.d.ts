// Editor typings for the globals of a patch. mongosh awaits database calls by itself, so they are
// typed by their results.

declare namespace Miri {
  type Doc = Record<string, any>;
  type Update = Doc | Doc[];

  interface UpdateResult {
    matchedCount: number;
    modifiedCount: number;
    upsertedCount: number;
  }

  interface Cursor extends Iterable<Doc> {
    sort(order: Doc): Cursor;
    limit(count: number): Cursor;
    skip(count: number): Cursor;
    hasNext(): boolean;
    next(): Doc | null;
    forEach(visit: (doc: Doc) => unknown): void;
    toArray(): Doc[];
    [method: string]: any;
  }

  interface Collection {
    countDocuments(filter?: Doc, options?: Doc): number;
    find(filter?: Doc, projection?: Doc): Cursor;
    findOne(filter?: Doc, projection?: Doc): Doc | null;
    aggregate(pipeline: Doc[], options?: Doc): Cursor;
    distinct(field: string, filter?: Doc): any[];
    insertOne(doc: Doc, options?: Doc): { insertedId: any };
    insertMany(docs: Doc[], options?: Doc): { insertedIds: Record<number, any> };
    updateOne(filter: Doc, update: Update, options?: Doc): UpdateResult;
    updateMany(filter: Doc, update: Update, options?: Doc): UpdateResult;
    replaceOne(filter: Doc, doc: Doc, options?: Doc): UpdateResult;
    deleteOne(filter: Doc, options?: Doc): { deletedCount: number };
    deleteMany(filter: Doc, options?: Doc): { deletedCount: number };
    bulkWrite(operations: Doc[], options?: Doc): Doc;
    createIndex(keys: Doc, options?: Doc): string;
    drop(): boolean;
    [method: string]: any;
  }

  interface DatabaseMethods {
    getName(): string;
    getMongo(): any;
    getCollection(name: string): Collection;
    getCollectionNames(): string[];
    getCollectionInfos(filter?: Doc): Doc[];
    getSiblingDB(name: string): Database;
    createCollection(name: string, options?: Doc): Doc;
    createView(name: string, source: string, pipeline: Doc[]): Doc;
    runCommand(command: Doc): Doc;
    adminCommand(command: Doc): Doc;
  }

  type Database = DatabaseMethods & Record<string, Collection>;

  interface Backfill {
    collection: string | Collection;
    filter?: Doc;
    /** Returns the update for one document, or nothing to skip it. */
    update(doc: Doc): Update | null | void | Promise<Update | null | void>;
    batchSize?: number;
    /** Documents a second. */
    maxRate?: number;
    maxLagSeconds?: number;
  }
}

declare const db: Miri.Database;
/** The `MIRI_*` environment variables, without the prefix. */
declare const __env: Readonly<Record<string, string | undefined>>;
declare const miri: {
  /** The chosen environment of `.mirirc`, or `default`. */
  readonly environment: string;
  backfill(options: Miri.Backfill): { read: number; updated: number };
};

declare function print(...values: unknown[]): void;
declare function printjson(value: unknown): void;
declare function sleep(milliseconds: number): void;
declare function ObjectId(hex?: string): any;
declare function ISODate(text?: string): Date;
declare function UUID(text?: string): any;
declare function NumberInt(value: number | string): any;
declare function NumberLong(value: number | string): any;
declare function NumberDecimal(value: string): any;
