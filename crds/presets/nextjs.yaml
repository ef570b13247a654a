# Next.js: caches static and regenerated pages for as long as Next.js says, and keeps draft mode apart.
preset: web
defaults:
  # Next.js gives a lifetime to all that it prerenders. What has none, such as a route handler's answer, is dynamic.
  ttl: 0s
  cookies:
    # Draft mode. An editor with these cookies misses the public copy, and Next.js marks the draft private.
    # They are not bypassCookies, since naming those would declare that your own session cookie does not matter.
    key: [__prerender_bypass, __next_preview_data]
rules:
  # The build's scripts, styles and fonts are the same for everyone.
  - match: {pathPrefix: /_next/static/}
    cookies: {ignoreAll: true}
