#include "front/status/status_page.h"

#include "embedded/status_css.h"
#include "embedded/status_html.h"
#include "embedded/status_js.h"
#include "embedded/theme_css.h"

#include <pthread.h>
#include <sodium.h>
#include <stdio.h>

#define DIGEST_SIZE                                                                                \
    sodium_base64_ENCODED_LEN(crypto_hash_sha256_BYTES, sodium_base64_VARIANT_ORIGINAL)

/* Put together once, and constant from then on. */
static pthread_once_t assembled = PTHREAD_ONCE_INIT;
static char page[sizeof embedded_status_html + sizeof embedded_theme_css +
                 sizeof embedded_status_css + sizeof embedded_status_js + 64];
static char security_policy[256];

/* The policy names the script by its digest, so that no other could run even if markup got in. */
static void assemble(void) {
    snprintf(page, sizeof page, "%s<style>%s%s</style>\n<script>%s</script>\n",
             embedded_status_html, embedded_theme_css, embedded_status_css, embedded_status_js);
    unsigned char digest[crypto_hash_sha256_BYTES];
    char text[DIGEST_SIZE];
    crypto_hash_sha256(digest, (const unsigned char *)embedded_status_js,
                       sizeof embedded_status_js - 1);
    sodium_bin2base64(text, sizeof text, digest, sizeof digest, sodium_base64_VARIANT_ORIGINAL);
    snprintf(
        security_policy, sizeof security_policy,
        "default-src 'none'; script-src 'sha256-%s'; style-src 'unsafe-inline'; img-src data:; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
        text);
}

struct slice status_page_html(void) {
    pthread_once(&assembled, assemble);
    return slice_of(page);
}

const char *status_page_csp(void) {
    pthread_once(&assembled, assemble);
    return security_policy;
}
