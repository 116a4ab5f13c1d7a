// What the tests of the npm package share. `.ci/checks.d/npm` sets the variables.
import assert from 'node:assert/strict'
import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'

/** @typedef {import('node:child_process').SpawnOptions} Options */

/** @param {string} name */
export const setting = (name) => process.env[name] ?? assert.fail(`${name} is not set; run .ci/checks.d/npm`)
/** @param {string} path */
export const inRepository = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url))

export const PLATFORM = `${process.platform}-${process.arch}`
export const { version: VERSION } = JSON.parse(readFileSync(inRepository('deploy/npm/cold-archiver/package.json'), 'utf8'))

const scratch = mkdtempSync(join(tmpdir(), 'npm-test-'))
process.on('exit', () => rmSync(scratch, { recursive: true, force: true }))
export const newDir = () => mkdtempSync(join(scratch, 'a dir '))

/** No PGlite but the app's can be found, and no sign is left of a package manager that started the tests. */
export const ENV = {
  ...Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^(ARCHIVER_|NODE_PATH|npm_config_user_agent)/.test(name))),
  XDG_CACHE_HOME: newDir(),
  XDG_DATA_HOME: newDir(),
  npm_config_update_notifier: 'false',
}

/** Rejects unless it exits with 0. @param {string[]} words @param {Options} [options] */
export async function run([command, ...args], options) {
  const { stdout } = await promisify(execFile)(command, args, { env: ENV, ...options })
  return stdout
}

/** @param {string} binary @param {string} dir @param {string[]} flags */
export async function pack(binary, dir, ...flags) {
  const names = await run([inRepository('deploy/npm/pack'), '--binary', binary, ...flags, dir])
  return names.trim().split('\n').map((name) => join(dir, name))
}

/** An empty project, which asks `registry` for the platforms' packages. @param {string} registry */
export function newProject(registry) {
  const dir = newDir()
  mkdirSync(join(dir, 'src/routes'), { recursive: true })
  writeFileSync(join(dir, 'package.json'), '{ "name": "app", "private": true }')
  writeFileSync(join(dir, '.npmrc'), `@cold-archiver:registry=${registry}\naudit=false\nfund=false\nprefer-offline=true\n`)
  return dir
}

/**
 * Starts a command in a process group of its own, which is killed when the test ends.
 * @param {import('node:test').TestContext} t @param {string[]} words @param {Options} [options]
 */
export function start(t, [command, ...args], options) {
  const child = spawn(command, args, { env: ENV, detached: true, ...options })
  const ended = once(child, 'exit')
  t.after(() => child.exitCode === null && child.signalCode === null && process.kill(-child.pid, 'SIGKILL'))
  const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]()

  /** What follows the next occurrence of `word` in the output. @param {string} word @returns {Promise<string>} */
  async function next(word) {
    for (;;) {
      const { value, done } = await lines.next()
      assert(!done, `the output ended before "${word}"`)
      if (value.includes(`${word} `)) return value.split(`${word} `)[1].trim()
    }
  }
  return { child, ended, next }
}
