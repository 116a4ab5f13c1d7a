#!/usr/bin/env node
// Packed in place of the program, to show what reaches it. It imports nothing, since it loses its suffix in the package.
const [action, ...args] = process.argv.slice(2)

if (action === 'exit') {
  process.exit(Number(args[0]))
} else if (action === 'echo') {
  console.error(JSON.stringify([process.env.GREETING, ...args]))
  process.stdin.pipe(process.stdout)
} else {
  if (action === 'report') {
    for (const signal of ['SIGHUP', 'SIGINT', 'SIGQUIT', 'SIGTERM', 'SIGUSR1', 'SIGUSR2']) {
      process.on(signal, () => console.log(`got ${signal}`))
    }
  }
  process.stdin.on('data', () => process.exit(7)).on('end', () => process.exit(8))
  console.log(`ready ${JSON.stringify({ pid: process.pid, isTerminal: Boolean(process.stdin.isTTY && process.stdout.isTTY) })}`)
}
