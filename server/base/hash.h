#pragma once

#include "base/slice.h"

/* SipHash under a random key of this process, for every table that clients can fill. */
uint64_t hash_keyed(struct slice text);
/* The same on every node and in every release: stored names depend on it. */
uint64_t hash_stable(struct slice text);

enum { DIGEST_TEXT_SIZE = 32 };
/* BLAKE2b-128 in lower-case hex, with no NUL. Stored names depend on it. */
void hash_digest(struct slice text, char hex[DIGEST_TEXT_SIZE]);

uint64_t random_number(void);
