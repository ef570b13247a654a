# Nuxt: caches pages for as long as their route rules say, and keeps previews and server routes out of the cache.
preset: web
defaults:
  # Nuxt has no session cookie of its own, so none is named here. A visitor with one of your cookies shares only the
  # pages that have a lifetime from Nuxt, such as those under an `swr` route rule.
  # This parameter turns on usePreviewMode.
  bypassQuery: [preview]
rules:
  # The build's scripts, styles and fonts are the same for everyone.
  - match: {pathPrefix: /_nuxt/}
    cookies: {ignoreAll: true}
  # A server route is dynamic, unless it gives a lifetime itself, as a cached event handler does.
  - match: {pathPrefix: /api/}
    ttl: 0s
