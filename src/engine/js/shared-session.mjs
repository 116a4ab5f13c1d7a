// PGlite has one session, and a GUI opens several connections. They take turns, a transaction at a time.
import { copiesFromClient, exchange, message, run } from './wire.mjs'

/** Query, Parse, Bind, Describe, Execute, Close, Flush, Sync and FunctionCall. */
const FORWARDED = 'QPBDECHSF'
/** Those that are answered with "ready". */
const ENDS_REQUEST = 'QSF'

/** @param {'ERROR' | 'FATAL'} severity @param {string} code @param {string} text */
export const errorMessage = (severity, code, text) => message('E', `S${severity}\0V${severity}\0C${code}\0M${text}\0\0`)

/**
 * Drivers number their prepared statements alike, so each connection's names get a prefix.
 * @param {string} type @param {Buffer} body @param {string} prefix
 */
function withOwnStatementName(type, body, prefix) {
  const namesStatement = 'DC'.includes(type) && body.toString('latin1', 0, 1) === 'S'
  const at = type === 'P' ? 0 : type === 'B' ? body.indexOf(0) + 1 : namesStatement ? 1 : undefined
  return at === undefined || !body[at] ? message(type, body) : message(type, body.subarray(0, at), prefix, body.subarray(at))
}

/** A statement that fails inside Postgres, so that the transaction is aborted as after any other error. */
const REFUSE_COPY = `DO $$ BEGIN RAISE feature_not_supported USING MESSAGE = 'PGlite cannot COPY FROM STDIN; use INSERT'; END $$`

/** @param {string} type @param {Buffer} body */
function withoutCopyFromClient(type, body) {
  if (!'QP'.includes(type)) return body
  const start = type === 'P' ? body.indexOf(0) + 1 : 0
  const end = body.indexOf(0, start)
  if (!copiesFromClient(body.toString('utf8', start, end))) return body
  return Buffer.concat([body.subarray(0, start), Buffer.from(REFUSE_COPY), body.subarray(end)])
}

export class SharedSession {
  #pg
  /** Resolves when all who have asked for a turn have had it. @type {Promise<unknown>} */
  #queue = Promise.resolve()
  #opened = 0
  #connected = 0

  /** @param {import('./wire.mjs').Postgres} pg */
  constructor(pg) {
    this.#pg = pg
  }

  /** Waits for the session, and returns the function that gives it up. */
  async #takeTurn() {
    const earlier = this.#queue
    let release = () => {}
    this.#queue = new Promise((resolve) => (release = () => resolve(undefined)))
    await earlier
    return release
  }

  /**
   * Answers one connection until it ends.
   * @param {() => Promise<Buffer | undefined>} receive
   * @param {(bytes: Buffer) => unknown} send
   */
  async serve(receive, send) {
    const prefix = `${this.#opened++}:`
    this.#connected++
    let release
    let isSkippingToSync = false
    for (let request; (request = await receive()); ) {
      const type = request.toString('latin1', 0, 1)
      if (!FORWARDED.includes(type)) break
      if (isSkippingToSync && type !== 'S') continue
      release ??= await this.#takeTurn()
      const body = withoutCopyFromClient(type, request.subarray(5))
      const answers = await exchange(this.#pg, withOwnStatementName(type, body, prefix))
      // Some versions of PGlite say that they are ready too often, and others not after an error.
      const results = answers.filter((it) => it.type !== 'Z')
      send(Buffer.concat(results.map((it) => it.bytes)))
      isSkippingToSync = !ENDS_REQUEST.includes(type) && results.some((it) => it.type === 'E')
      if (!ENDS_REQUEST.includes(type)) continue
      const ready = answers.findLast((it) => it.type === 'Z') ?? (await exchange(this.#pg, message('S'))).at(-1)
      if (ready?.type !== 'Z') throw new Error('Postgres stopped answering')
      send(ready.bytes)
      if (ready.bytes.toString('latin1', 5) === 'I') {
        release()
        release = undefined
      }
    }
    await this.#disconnect(release)
  }

  /** @param {(() => void) | undefined} heldTurn */
  async #disconnect(heldTurn) {
    const release = heldTurn ?? (await this.#takeTurn())
    if (heldTurn) {
      await exchange(this.#pg, message('S'))
      await run(this.#pg, 'ROLLBACK')
    }
    if (--this.#connected === 0) await run(this.#pg, 'DISCARD ALL')
    release()
  }
}
