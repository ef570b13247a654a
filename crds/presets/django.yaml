# Django: caches anonymous visitors' pages for five minutes, with a copy for each language, and bypasses for sessions.
preset: web
defaults:
  # Django gives most pages no lifetime, and does not purge. So a change takes this long to show.
  ttl: 5m
  # A visitor with one of these cookies gets pages that are made for them.
  bypassCookies:
    - sessionid   # has a session; add your own name if you set SESSION_COOKIE_NAME
    - messages    # has a message waiting
  cookies:
    # The language that the visitor chose. It changes the page, though Django does not say so in `Vary`.
    key: [django_language]
    # Only a page with a form uses this cookie. Such a page also sets the cookie, so it is not stored.
    ignore: [csrftoken]
rules:
  # The usual STATIC_URL. These files are the same for everyone, so they hit for logged-in users too.
  - match: {pathPrefix: /static/}
    cookies: {ignoreAll: true}
