// The engine's entry point: reads a job, boots Postgres (PGlite) and runs the job's task on it.
//
// The job is the first line of standard input, and the end of that input means that the archiver is gone. The other
// modules arrive inside the job, so that nothing has to be written to disk. child.rs holds the other side.
import { readSync } from 'node:fs'
import { setFlagsFromString } from 'node:v8'
import { Worker } from 'node:worker_threads'

/**
 * @typedef {object} Job
 * @property {Record<string, string>} sources The other modules, by file name.
 * @property {string} modules The `node_modules` that holds PGlite.
 * @property {string | null} datadir Without one, an empty database is booted in memory.
 * @property {number | null} postgres The datadir's major version.
 * @property {string[]} extensions Those that the user named.
 * @property {string[]} installable The extensions whose packages the archiver can install.
 * @property {string} task The module whose default export takes a `Cluster` and `input`.
 * @property {unknown} input
 */

/** @returns {Job} */
function readJob() {
  const pieces = []
  do {
    const piece = Buffer.alloc(1 << 16)
    const length = readSync(0, piece)
    if (length === 0) process.exit(1)
    pieces.push(piece.subarray(0, length))
  } while (pieces.at(-1)?.at(-1) !== 0x0a)
  return JSON.parse(Buffer.concat(pieces).toString())
}

/** A query blocks this thread for as long as it likes, so another one must watch. */
function dieWithParent() {
  const watch = `new (require('node:net').Socket)({ fd: 0, writable: false })
    .on('close', () => process.kill(process.pid, 'SIGKILL')).resume()`
  new Worker(watch, { eval: true, execArgv: [] }).unref()
}

const job = readJob()
// By default a third of a short run goes into optimizing code that Postgres runs only while it starts.
setFlagsFromString('--wasm-tiering-budget=100000000')

/**
 * A module as a URL, with the modules that it imports inside it. Equal URLs share one instance.
 * @param {string} name
 * @returns {string}
 */
function moduleUrl(name) {
  const source = job.sources[name].replace(/ from '\.\/([\w-]+\.mjs)'$/gm, (_, other) => ` from '${moduleUrl(other)}'`)
  return `data:text/javascript;base64,${Buffer.from(source).toString('base64')}`
}

/** @type {typeof import('./replies.mjs')} */
const { fail, reply } = await import(moduleUrl('replies.mjs'))
process.on('uncaughtException', fail)
dieWithParent()
try {
  /** @type {typeof import('./cluster.mjs')} */
  const { Cluster } = await import(moduleUrl('cluster.mjs'))
  const { default: task } = await import(moduleUrl(job.task))
  await task(await Cluster.boot(job), job.input)
  reply({ done: null })
  process.exit(0)
} catch (error) {
  fail(error)
}
