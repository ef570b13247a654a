// Loaded into a Node.js server that keeps no access log, to write one to the file that REQUEST_LOG names.

import { subscribe } from 'node:diagnostics_channel'
import { appendFileSync } from 'node:fs'

subscribe('http.server.request.start', ({ request }) => appendFileSync(process.env.REQUEST_LOG, `${request.method} ${request.url}\n`))
