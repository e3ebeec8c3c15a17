/* The reference for editors: a JSON Schema (draft 7). It checks keys and kinds of value; whether
 * they work together is for `penstock validate` to say. */
#include "cli/reference/reference.h"

#include "base/alloc.h"
#include "policy/config/keys.h"

#include <cJSON.h>
#include <stdlib.h>

static cJSON *parse_piece(const char *piece) {
    char *text = must_copy(slice_of(piece));
    for (char *quote = text; (quote = strchr(quote, '\''));) {
        *quote = '"';
    }
    cJSON *json = cJSON_Parse(text);
    free(text);
    return json;
}

static cJSON *row_schema(const struct key_row *row);

static void add_rows(cJSON *schema, const struct section *section) {
    if (section->first) {
        add_rows(schema, section->first);
    }
    for (size_t i = 0; i < section->row_count; i++) {
        const struct key_row *row = &section->rows[i];
        cJSON_AddItemToObject(cJSON_GetObjectItem(schema, "properties"), row->name,
                              row_schema(row));
        if (row->required) {
            cJSON *required = cJSON_GetObjectItem(schema, "required");
            cJSON_AddItemToArray(required ? required : cJSON_AddArrayToObject(schema, "required"),
                                 cJSON_CreateString(row->name));
        }
    }
}

static cJSON *section_schema(const struct section *section) {
    cJSON *schema =
        parse_piece("{'type':['object','null'],'additionalProperties':false,'properties':{}}");
    add_rows(schema, section);
    return schema;
}

static cJSON *nested_schema(const struct key_row *row) {
    cJSON *section = section_schema(row->section);
    if (row->type->shape == SHAPE_SECTION) {
        return section;
    }
    bool is_list = row->type->shape == SHAPE_SECTION_LIST;
    cJSON *schema =
        parse_piece(is_list ? "{'type':['array','null']}" : "{'type':['object','null']}");
    cJSON_AddItemToObject(schema, is_list ? "items" : "additionalProperties", section);
    return schema;
}

static cJSON *value_schema(const struct key_row *row) {
    cJSON *value = parse_piece(row->choices ? "{'enum':[]}" : row->type->schema);
    for (size_t i = 0; row->choices && row->choices[i]; i++) {
        cJSON_AddItemToArray(value->child, cJSON_CreateString(row->choices[i]));
    }
    if (row->type == &type_count || row->type == &type_int || row->type == &type_decimal) {
        cJSON_AddNumberToObject(value, row->type == &type_decimal ? "exclusiveMinimum" : "minimum",
                                (double)row->min);
        cJSON_AddNumberToObject(value, "maximum", (double)row->max);
    }
    cJSON *schema = parse_piece("{'anyOf':[{'$ref':'#/definitions/variable'}]}");
    cJSON_InsertItemInArray(schema->child, 0, value);
    if (row->fallback) {
        cJSON *literal = cJSON_ParseWithOpts(row->fallback, NULL, true);
        bool is_literal = literal && (row->type == &type_flag || row->max > 0);
        cJSON_AddItemToObject(schema, "default",
                              is_literal ? cJSON_Duplicate(literal, false)
                                         : cJSON_CreateString(row->fallback));
        cJSON_Delete(literal);
    }
    return schema;
}

static cJSON *row_schema(const struct key_row *row) {
    cJSON *schema = row->section ? nested_schema(row) : value_schema(row);
    cJSON_AddStringToObject(schema, "description", row->help);
    return schema;
}

/* One line a key: the file is read in diffs, where cJSON's own layout is four times as long. */
static void print(struct buffer *out, const cJSON *json, int depth) {
    bool holds_keys = cJSON_IsObject(json) && json->child && !cJSON_GetObjectItem(json, "anyOf") &&
                      !cJSON_GetObjectItem(json, "pattern");
    if (!holds_keys) {
        char *text = cJSON_PrintUnformatted(json);
        buffer_add(out, slice_of(text));
        cJSON_free(text);
        return;
    }
    buffer_add(out, SLICE("{\n"));
    for (const cJSON *member = json->child; member; member = member->next) {
        buffer_printf(out, "%*s\"%s\": ", 2 * depth + 2, "", member->string);
        print(out, member, depth + 1);
        buffer_add(out, member->next ? SLICE(",\n") : SLICE("\n"));
    }
    buffer_printf(out, "%*s}", 2 * depth, "");
}

void reference_schema(struct buffer *out) {
    cJSON *schema = parse_piece(
        "{'$schema':'http://json-schema.org/draft-07/schema#','title':'Penstock config',"
        "'definitions':{'variable':{'type':['string','null'],'pattern':'\\\\$\\\\{'}},"
        "'type':['object','null'],'additionalProperties':false,'properties':{}}");
    add_rows(schema, &config_file_section);
    print(out, schema, 0);
    buffer_add_byte(out, '\n');
    cJSON_Delete(schema);
}
