// Finds the program among the optional dependencies, of which a package manager installs the one for its platform.
import { accessSync, constants } from 'node:fs'
import { createRequire } from 'node:module'
import { basename, dirname, join } from 'node:path'

const require = createRequire(import.meta.url)

/** @returns {string} The path of a file that may be executed. */
export function findBinary() {
  /** @type {{ version: string, optionalDependencies: Record<string, string> }} */
  const { version, optionalDependencies } = require('./package.json')
  const platform = `${process.platform}-${process.arch}`
  const name = `@cold-archiver/${platform}`
  if (!(name in optionalDependencies)) {
    const others = Object.keys(optionalDependencies).map((other) => basename(other)).join(', ')
    const advice = process.platform === 'win32' ? ' Use WSL or a container.' : ''
    throw new Error(`this cold-archiver has no program for ${platform}, only for ${others}.${advice}`)
  }

  const remedy = `To add it: npm install --save-optional --save-exact ${name}@${version}`
  const manifest = resolve(`${name}/package.json`)
  if (!manifest) {
    const causes = 'That happens with --omit=optional, and when node_modules or the lock file comes from another platform.'
    throw new Error(`the package ${name}, which holds the archiver program, is not installed.\n${causes}\n${remedy}`)
  }
  const installed = require(manifest).version
  if (installed !== version) {
    throw new Error(`cold-archiver ${version} needs the same version of ${name}, but found ${installed}.\n${remedy}`)
  }

  const binary = join(dirname(manifest), 'bin', 'archiver')
  try {
    // A failed `execve` cannot be caught: it aborts Node.
    accessSync(binary, constants.X_OK)
  } catch (cause) {
    throw new Error(`${binary} is missing or may not be executed. Remove node_modules and install again.`, { cause })
  }
  return binary
}

/** @param {string} specifier @returns {string | undefined} */
function resolve(specifier) {
  try {
    return require.resolve(specifier)
  } catch (error) {
    if (/** @type {NodeJS.ErrnoException} */ (error).code === 'MODULE_NOT_FOUND') return undefined
    throw error
  }
}
