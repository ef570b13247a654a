# Any site: ignores well-known tracking cookies and campaign parameters, and keeps a 404 only briefly.
#
# Every other preset builds on this one. Most cookie names come from the Open Cookie Database
# (github.com/jkwakman/Open-Cookie-Database), and most parameter names from the tracking query parameters registry
# (github.com/mpchadwick/tracking-query-params-registry).
defaults:
  # A page that is missing now may be published in a moment, and few applications purge a URL that had no page.
  ttlByStatus: {"404": 10s}
  cookies:
    # Scripts and CDNs set these cookies for their own use, so they do not change the page.
    # Consent cookies are not listed, because some sites render a different page once a visitor has consented.
    ignore: [
      _ga, "_ga_*", _gid, _gat, "_gat_*", "_dc_gtm_*", "__utm*",  # Google Analytics
      "_gac_*", "_gcl_*", __gads, __gpi, __eoi,                   # Google's advertising
      _fbp, _fbc,                                                 # Meta
      _uetsid, _uetvid, _clck, _clsk,                             # Microsoft Advertising and Clarity
      "_hj*",                                                     # Hotjar
      "_pk_*",                                                    # Matomo
      __hstc, __hssc, __hssrc, hubspotutk,                        # HubSpot
      _ttp, _tt_enable_cookie,                                    # TikTok
      _pin_unauth, _rdt_uuid, _scid,                              # Pinterest, Reddit and Snapchat
      _mkto_trk, __kla_id,                                        # Marketo and Klaviyo
      "mp_*_mixpanel", "AMP_*",                                   # Mixpanel and Amplitude
      ajs_anonymous_id, ajs_user_id,                              # Segment
      __cf_bm, _cfuvid, cf_clearance,                             # Cloudflare
      __stripe_mid, __stripe_sid                                  # Stripe
    ]
  query:
    # Advertisements and newsletters add these parameters to links. Scripts still see them in the browser's address.
    # Short names that an application may use itself, such as `si`, `ref` and `origin`, are not listed.
    ignore: [
      "utm_*", _ga, _gl,                                          # Google Analytics
      gclid, gclsrc, dclid, gbraid, wbraid, "gad_*", srsltid,     # Google's advertising
      fbclid, igshid,                                             # Meta
      msclkid, twclid, ttclid, yclid,                             # Microsoft, X, TikTok and Yahoo
      ScCid, epik, irclickid,                                     # Snapchat, Pinterest and Impact
      mc_cid, mc_eid, _ke, _kx, dm_i,                             # Mailchimp, Klaviyo and Dotdigital
      "hsa_*", _hsenc, _hsmi,                                     # HubSpot
      "mtm_*", "matomo_*", "piwik_*",                             # Matomo
      pk_campaign, pk_kwd, pk_keyword,                            # Matomo, in older versions
      ef_id, s_kwcid,                                             # Adobe
      _branch_match_id                                            # Branch
    ]
