/* The sections and types that one file of this folder declares and another names. */
#pragma once

#include "policy/config/reader.h"

/* node_keys.c and redis_keys.c; read into the draft. */
extern const struct section config_node_section;
extern const struct section config_redis_section;
/* Reads a file that holds one secret, for the key `key` of `map`. */
const char *config_read_secret(struct reader *reader, const struct tree *map, const char *key,
                               const char *path);
/* The flag, else the variable unless it is empty, else NULL. */
const char *config_override(const char *flag, const char *variable);

/* list_keys.c and rule_keys.c; each type reads into the policy. */
extern const struct section config_list_section;
extern const struct section config_filter_section;
extern const struct section config_limit_section;
extern const struct key_type type_lists;
extern const struct key_type type_filters;
extern const struct key_type type_limits;

/* response_keys.c */
extern const struct section config_responses_section; /* read into the draft */
extern const struct key_type type_template;           /* const struct template * */
extern const struct key_type type_body;               /* the same, or NULL for plain text */
/* Compiles a default. */
const struct template *config_template(struct reader *reader, const char *text);
/* Gives a refusal the policy's body if `map` names none. */
void config_inherit_body(struct reader *reader, const struct tree *map, struct refusal *refusal);

/* match_types.c */
extern const struct key_type type_match; /* struct match */
extern const struct key_type type_key;   /* struct key */
