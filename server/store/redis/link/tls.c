#include "store/redis/link/tls.h"

#include <openssl/err.h>
#include <openssl/x509v3.h>
#include <stdlib.h>

enum { RECORD_SIZE = 16384 };

static const char *take_reason(void) {
    unsigned long code = ERR_get_error();
    ERR_clear_error();
    if (ERR_GET_LIB(code) == ERR_LIB_SYS) {
        return strerror(ERR_GET_REASON(code));
    }
    const char *reason = ERR_reason_error_string(code);
    return reason ? reason : "the connection was closed";
}

static bool blame_file(const char *key, const char *path, struct buffer *error) {
    buffer_printf(error, "cannot use %s as Redis's TLS %s: %s", path, key, take_reason());
    return false;
}

static bool load_authorities(SSL_CTX *context, const char *path, struct buffer *error) {
    if (!path) {
        SSL_CTX_set_default_verify_paths(context);
        return true;
    }
    return SSL_CTX_load_verify_locations(context, path, NULL) == 1 ||
           blame_file("CA file", path, error);
}

static bool load_identity(SSL_CTX *context, const struct redis_settings *settings,
                          struct buffer *error) {
    const char *certificate = settings->tls_cert_file;
    const char *key = settings->tls_key_file ? settings->tls_key_file : certificate;
    if (!certificate) {
        if (key) {
            buffer_printf(error, "the TLS key file %s needs a certificate file beside it", key);
        }
        return !key;
    }
    if (SSL_CTX_use_certificate_chain_file(context, certificate) != 1) {
        return blame_file("certificate file", certificate, error);
    }
    /* With an empty passphrase an encrypted key fails, where OpenSSL would ask the terminal. */
    SSL_CTX_set_default_passwd_cb_userdata(context, "");
    return (SSL_CTX_use_PrivateKey_file(context, key, SSL_FILETYPE_PEM) == 1 &&
            SSL_CTX_check_private_key(context) == 1) ||
           blame_file("key file", key, error);
}

SSL_CTX *tls_context_open(const struct redis_settings *settings, struct buffer *error) {
    ERR_clear_error();
    SSL_CTX *context = SSL_CTX_new(TLS_client_method());
    if (!context) {
        buffer_printf(error, "cannot start TLS: %s", take_reason());
        return NULL;
    }
    SSL_CTX_set_min_proto_version(context, TLS1_2_VERSION);
    SSL_CTX_set_options(context, SSL_OP_NO_RENEGOTIATION);
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER, NULL);
    if (!load_authorities(context, settings->tls_ca_file, error) ||
        !load_identity(context, settings, error)) {
        SSL_CTX_free(context);
        return NULL;
    }
    return context;
}

static bool expect_name(SSL *tls, const char *name) {
    X509_VERIFY_PARAM *expected = SSL_get0_param(tls);
    if (X509_VERIFY_PARAM_set1_ip_asc(expected, name) == 1) {
        return true;
    }
    X509_VERIFY_PARAM_set_hostflags(expected, X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS);
    return name[0] && X509_VERIFY_PARAM_set1_host(expected, name, 0) == 1 &&
           SSL_set_tlsext_host_name(tls, name) == 1;
}

SSL *tls_open(SSL_CTX *context, const char *name) {
    SSL *tls = SSL_new(context);
    BIO *input = BIO_new(BIO_s_mem());
    BIO *output = BIO_new(BIO_s_mem());
    if (!tls || !input || !output) {
        abort();
    }
    SSL_set_bio(tls, input, output);
    SSL_set_connect_state(tls);
    if (!expect_name(tls, name)) {
        SSL_free(tls);
        return NULL;
    }
    return tls;
}

bool tls_is_ready(const SSL *tls) {
    return SSL_is_init_finished(tls);
}

const char *tls_decrypt(SSL *tls, struct slice received, struct buffer *plain) {
    ERR_clear_error();
    if (received.size > 0) {
        BIO_write(SSL_get_rbio(tls), received.data, (int)received.size);
    }
    int count = 0;
    while ((count = SSL_read(tls, buffer_reserve(plain, RECORD_SIZE), RECORD_SIZE)) > 0) {
        plain->size += (size_t)count;
    }
    if (SSL_get_error(tls, count) == SSL_ERROR_WANT_READ) {
        return NULL;
    }
    const char *reason = take_reason();
    long verdict = SSL_get_verify_result(tls);
    return verdict == X509_V_OK ? reason : X509_verify_cert_error_string(verdict);
}

void tls_encrypt(SSL *tls, struct slice plain, struct buffer *out) {
    if (plain.size > 0) {
        /* Memory takes it all. This fails only on a session whose end tls_decrypt reports. */
        SSL_write(tls, plain.data, (int)plain.size);
    }
    BIO *output = SSL_get_wbio(tls);
    size_t size = BIO_ctrl_pending(output);
    if (size > 0 && BIO_read(output, buffer_reserve(out, size), (int)size) > 0) {
        out->size += size;
    }
}
