/* Reads YAML into settings and a policy. These calls block on files and may run on any thread.
 * On failure they return NULL and append one "file:line:column: cause" line a fault. */
#pragma once

#include "policy/policy.h"
#include "policy/settings.h"

enum { CONFIG_SIZE_MAX = 8 * 1024 * 1024, PUSHED_POLICY_MAX = 1024 * 1024 };
/* What stands for the file in the faults of a pushed policy. */
#define PUSHED_POLICY_SOURCE "policy"

/* The command's flags; NULL where not given. They beat the environment, which beats the file. */
struct config_flags {
    const char *path; /* with no PENSTOCK_CONFIG either, the compiled-in default is read */
    const char *socket;
    const char *redis;
    const char *http;
    const char *data_dir;
};

struct config {
    const char *path; /* NULL for the compiled-in default */
    struct settings settings;
    const struct policy *policy; /* hold it to keep it past config_free */
};

struct config *config_load(const struct config_flags *flags, struct buffer *faults);
void config_free(struct config *config);

/* A pushed policy, with one holder. It reads no file and no environment variable, names no path
 * outside the data directory, and holds none of a node's own settings. */
const struct policy *config_read_pushed(struct slice yaml, struct buffer *faults);
/* For `penstock admin POLICY PUSH`: the same YAML with each ${…} replaced from the environment. */
bool config_expand_for_push(struct slice yaml, struct buffer *out, struct buffer *faults);

/* Appends, comma-separated, the keys that differ and that only a restart applies. */
void config_restart_keys(const struct settings *running, const struct settings *loaded,
                         struct buffer *keys);
