/// <reference path="miri.d.ts" />

import type * as Generated from './generated';

export type * from './generated';

/** The options that every call has beside its command's flags. */
export interface CallOptions {
  /** The folder that holds `.mirirc`. By default it is the process's own. */
  cwd?: string;
  /** Stops the run in good order, as Ctrl-C does. The call then rejects with the kind `stopped`. */
  signal?: AbortSignal;
  /** Is called for each event, as it happens. */
  onEvent?: (event: Generated.Event) => void;
}

/** The fields that every result has. */
export interface Outcome {
  /** It is 3 if the command has found something that needs attention. */
  exitCode: 0 | 3;
  target?: Generated.Target;
  warnings: string[];
  /** With `databases` in `.mirirc`, each one's result is here, and the command's own fields are absent. */
  databases?: ({ database: string; exitCode: number | null; warnings: string[] } & Record<string, unknown>)[];
}

export interface StatusReport {
  patches: Generated.ScriptStatus[];
  /** Only with `check`. */
  indexes?: Generated.IndexStatus[];
  /** Only with `check`. */
  schemas?: Generated.SchemaStatus[];
}

export interface CheckReport {
  findings: Generated.LintFinding[];
  notes: Generated.LintFinding[];
}

export class MiriError extends Error {
  kind: Generated.ErrorKind;
  /** The code with which the `miri` command would have exited. */
  exitCode: number;
  details: string[];
  hint: string | null;
  /** The script at fault, if there is one. */
  script?: { group: string; name: string };
  /** What the command had done before it failed. */
  report: Partial<Generated.Report & Outcome>;
}

type Options<Own> = Own & Generated.GlobalOptions & CallOptions;

/** Applies all that is pending. */
export function sync(options?: Options<Generated.SyncOptions>): Promise<Generated.Report & Outcome>;
/** Tells where each patch stands, and writes nothing. */
export function status(options?: Options<Generated.StatusOptions>): Promise<StatusReport & Outcome>;
/** Reverts the newest patch, or more, with the stored `down()`. */
export function rollback(options?: Options<Generated.RollbackOptions>): Promise<Generated.Report & Outcome>;
/** Takes back what the newest run did to the data. */
export function undo(options?: Options<Generated.UndoOptions>): Promise<Generated.UndoReport & Outcome>;
/** Checks the configuration and every file, without a database. */
export function check(options?: Options<object>): Promise<CheckReport & Outcome>;
