#!/usr/bin/env node
// The `archiver` command: runs the program from this platform's package.
import { findBinary } from './binary.mjs'
import { supervise } from './supervise.mjs'

/** @type {NodeJS.Process & { execve?: (file: string, args: string[], env: NodeJS.ProcessEnv) => never }} */
const self = process
const args = process.argv.slice(2)

try {
  const binary = findBinary()
  // From Node 22.15 the program can take this process's place. Under `npx` or a package's script it must not: those
  // repeat a Ctrl-C to their child, which would then get it twice.
  const isUnderPackageManager = 'npm_config_user_agent' in process.env
  if (self.execve && !isUnderPackageManager) self.execve(binary, [binary, ...args], process.env)
  await supervise(binary, args)
} catch (error) {
  console.error(`error: ${error instanceof Error ? error.message : error}`)
  process.exit(1)
}
