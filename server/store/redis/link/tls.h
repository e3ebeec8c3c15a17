/* TLS as a filter between buffers: it does no I/O. The server's certificate is always verified. */
#pragma once

#include "base/buffer.h"
#include "policy/settings.h"

#include <openssl/ssl.h>

/* NULL, with the cause in `error`, if a file cannot be used. Free it with SSL_CTX_free. */
SSL_CTX *tls_context_open(const struct redis_settings *settings, struct buffer *error);

/* `name` is the host name or address that the certificate must carry; NULL if it can be neither.
 * Free the session with SSL_free. */
SSL *tls_open(SSL_CTX *context, const char *name);
bool tls_is_ready(const SSL *tls);

/* Takes bytes from the peer, advances the handshake and appends what they decrypt to. Returns
 * NULL, or a constant text that says why the session is over. */
const char *tls_decrypt(SSL *tls, struct slice received, struct buffer *plain);
/* Appends what is due to the peer. `plain` must be empty until the session is ready. */
void tls_encrypt(SSL *tls, struct slice plain, struct buffer *out);
