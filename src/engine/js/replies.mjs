// What the engine tells the archiver. Each reply is a line of standard output that starts with MARK, since Postgres may
// print there too.
import { writeSync } from 'node:fs'

const MARK = '\x1e'
/** Waiting for it to change is a sleep. */
const NEVER_SET = new Int32Array(new SharedArrayBuffer(4))

/** A failure whose source decides the exit code. Any other error is the engine's. */
export class Failure extends Error {
  /** @param {'engine' | 'database' | 'usage' | 'statement'} source @param {string} message */
  constructor(source, message) {
    super(message)
    this.source = source
  }
}

/** @param {object} message */
export function reply(message) {
  const line = Buffer.from(`\n${MARK}${JSON.stringify(message)}\n`)
  for (let sent = 0; sent < line.length; ) {
    try {
      sent += writeSync(1, line, sent)
    } catch (error) {
      // Node makes the pipe non-blocking once anything has used `console`.
      if (/** @type {NodeJS.ErrnoException} */ (error).code !== 'EAGAIN') throw error
      Atomics.wait(NEVER_SET, 0, 0, 1)
    }
  }
}

/** Sends one of the task's events. @param {unknown} event */
export const emit = (event) => reply({ event })

/** Names what is being done, for the message if it fails or times out. @param {string} step */
export const announce = (step) => reply({ step })

/** An error's first line. @param {unknown} error */
export function explain(error) {
  return String(/** @type {{ message?: unknown }} */ (error)?.message ?? JSON.stringify(error)).split('\n')[0]
}

/** @param {unknown} error @returns {never} */
export function fail(error) {
  const { source, message } = error instanceof Failure ? error : { source: 'engine', message: explain(error) }
  reply({ failed: { source, message } })
  process.exit(1)
}
