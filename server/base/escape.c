#include "base/escape.h"

#include "base/encoding.h"

enum { INVALID = 0x110000, REPLACEMENT = 0xfffd, QUOTED_MAX = 64 };

struct character {
    uint32_t code; /* INVALID for a byte that starts no character */
    struct slice bytes;
};

static struct character take_character(struct slice *text) {
    struct character character = {(unsigned char)text->data[0], {text->data, 1}};
    if (character.code >= 0x80) {
        character.bytes.size = utf8_read(*text, &character.code);
        if (character.bytes.size == 0) {
            character = (struct character){INVALID, {text->data, 1}};
        }
    }
    *text = slice_from(*text, character.bytes.size);
    return character;
}

/* With the Unicode characters that end a line, or turn the rest of it round. */
static bool is_control(uint32_t code) {
    return code < 0x20 || (code >= 0x7f && code < 0xa0) || (code >= 0x2028 && code <= 0x202e) ||
           (code >= 0x2066 && code <= 0x2069);
}

static void add_hex(struct buffer *out, struct slice prefix, uint32_t number, int digits) {
    buffer_add(out, prefix);
    while (digits-- > 0) {
        buffer_add_byte(out, "0123456789abcdef"[number >> 4 * digits & 15]);
    }
}

void escape_json(struct buffer *out, struct slice text) {
    while (text.size > 0) {
        struct character character = take_character(&text);
        uint32_t code = character.code;
        if (code == '"' || code == '\\' || code == '\n') {
            buffer_add_byte(out, '\\');
            buffer_add_byte(out, (char)(code == '\n' ? 'n' : code));
        } else if (code == INVALID || is_control(code) || code == '<' || code == '>') {
            add_hex(out, SLICE("\\u"), code == INVALID ? REPLACEMENT : code, 4);
        } else {
            buffer_add(out, character.bytes);
        }
    }
}

static struct slice html_form(struct character character) {
    switch (character.code) {
    case '&':
        return SLICE("&amp;");
    case '<':
        return SLICE("&lt;");
    case '>':
        return SLICE("&gt;");
    case '"':
        return SLICE("&quot;");
    case '\'':
        return SLICE("&#39;");
    case '\n':
    case '\t':
        return character.bytes;
    default:
        return character.code == INVALID || is_control(character.code) ? SLICE("\xef\xbf\xbd")
                                                                       : character.bytes;
    }
}

void escape_html(struct buffer *out, struct slice text) {
    while (text.size > 0) {
        buffer_add(out, html_form(take_character(&text)));
    }
}

static size_t count_printable_ascii(struct slice text) {
    size_t count = 0;
    while (count < text.size && text.data[count] >= ' ' && text.data[count] <= '~') {
        count++;
    }
    return count;
}

void escape_line(struct buffer *out, struct slice text) {
    size_t plain = count_printable_ascii(text);
    buffer_add(out, (struct slice){text.data, plain});
    text = slice_from(text, plain);
    while (text.size > 0) {
        struct character character = take_character(&text);
        if (character.code != INVALID && !is_control(character.code)) {
            buffer_add(out, character.bytes);
            continue;
        }
        for (size_t i = 0; i < character.bytes.size; i++) {
            add_hex(out, SLICE("\\x"), (unsigned char)character.bytes.data[i], 2);
        }
    }
}

void escape_quoted(struct buffer *out, struct slice word) {
    struct slice shown = utf8_cut(word, QUOTED_MAX);
    buffer_add_byte(out, '\'');
    escape_line(out, shown);
    buffer_add(out, shown.size < word.size ? SLICE("...'") : SLICE("'"));
}
