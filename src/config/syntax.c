/* syntax.c: lines to sections and entries. What keys mean is decided elsewhere. */
#include <ctype.h>
#include <string.h>

#include "base/text.h"
#include "config/document.h"

struct parser {
    struct document *document;
    const struct source *source;
    struct section *section;
    struct origin origin;
    struct error error;
};

#define MOST_ERRORS 100
#define REFUSE(parser, ...) FAIL_AT(&(parser)->error, (parser)->origin, __VA_ARGS__)

static char *skip_blanks(char *text)
{
    return text + text_count_blanks(text);
}

static char *lower(char *text)
{
    for (char *at = text; *at; at++)
        *at = (char)tolower((uint8_t)*at);
    return text;
}

static bool starts_comment(const char *text)
{
    return *text == '#' || *text == ';';
}

static bool is_empty(char *text)
{
    text = skip_blanks(text);
    return !*text || starts_comment(text);
}

bool is_valid_name(const char *name)
{
    size_t length =
        strspn(name, "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_.-");

    return length >= 1 && length <= CONFIG_MAX_NAME && !name[length];
}

const struct entry *section_find(const struct section *section, const char *key)
{
    for (size_t i = 0; i < section->entry_count; i++)
        if (strcmp(section->entries[i].key, key) == 0)
            return &section->entries[i];
    return NULL;
}

const struct section *document_daemon_section(const struct document *document)
{
    static const struct section empty = {.type = "daemon", .name = ""};

    for (size_t i = 0; i < document->section_count; i++)
        if (strcmp(document->sections[i].type, "daemon") == 0)
            return &document->sections[i];
    return &empty;
}

static int parse_header(struct parser *parser, char *line)
{
    struct document *document = parser->document;
    char *close = strchr(line, ']');

    parser->section = NULL;
    if (!close)
        return REFUSE(parser, "the section header lacks its closing ']'");
    if (!is_empty(close + 1))
        return REFUSE(parser, "unexpected text after ']'; put keys on lines of their own");
    *close = '\0';

    char *type = text_trim(line + 1), *gap = type;
    while (*gap && !text_blank_length(gap))
        gap++;
    char *name = skip_blanks(gap);
    *gap = '\0';
    if (!is_valid_name(type))
        return REFUSE(parser, "'%.80s' is not a type; a section starts with [TYPE NAME]", type);
    if (*name && !is_valid_name(name))
        return REFUSE(parser,
                      "'%.80s' is not a valid name; use 1 to 64 letters, digits, '_', '.' or '-'",
                      name);
    if (document->section_count == CONFIG_MAX_SECTIONS)
        return REFUSE(parser, "the config is over the limit of %d sections", CONFIG_MAX_SECTIONS);

    parser->section = APPEND(document->sections, document->section_count);
    *parser->section = (struct section){.type = text_intern(lower(type)),
                                        .name = text_intern(name),
                                        .directory = parser->source->directory,
                                        .origin = parser->origin};
    return 0;
}

/* Unquotes in place. Only \" and \\ are escapes, and only between double quotes. */
static int unquote(struct parser *parser, char *value)
{
    char quote = *value, *out = value, *in = value + 1;

    for (; *in != quote; in++) {
        if (!*in)
            return REFUSE(parser, "the value lacks its closing %c", quote);
        if (quote == '"' && *in == '\\' && (in[1] == '"' || in[1] == '\\'))
            in++;
        *out++ = *in;
    }
    if (!is_empty(in + 1))
        return REFUSE(parser, "unexpected text after the closing quote; quote the whole value");
    *out = '\0';
    return 0;
}

static void cut_comment(char *value, struct entry *entry)
{
    for (char *at = value; *at; at++) {
        char *next = at + text_blank_length(at);

        if (next > at && starts_comment(next)) {
            entry->has_doubtful_comment = isdigit((uint8_t)next[1]);
            *at = '\0';
            return;
        }
    }
}

/* A word processor turns where=a="b" into quotes that would be taken as part of the value. */
static bool has_typographic_quotes(const char *value)
{
    static const char *const quotes[] = {"\u201c", "\u201d", "\u201e", "\u2018",
                                         "\u2019", "\u201a", "\u00ab"};

    for (const char *at = value; *at; at++)
        for (size_t i = 0; (at == value || strchr("=<>:,", at[-1])) && i < COUNT_OF(quotes); i++)
            if (text_after(at, quotes[i]))
                return true;
    return false;
}

/* Names hold no quotes, so in a list of them, as in "a", "b", quotes are only more separators. */
static bool is_quoted(const char *key, char *value)
{
    if (*value != '"' && *value != '\'')
        return false;

    char *closing = strchr(value + 1, *value);
    return strcmp(key, "on") != 0 || (closing && is_empty(closing + 1));
}

static int parse_entry(struct parser *parser, char *line)
{
    struct entry entry = {.origin = parser->origin};
    char *equals = strchr(line, '=');

    if (!equals)
        return REFUSE(parser, "expected 'key = value' or '[TYPE NAME]', not '%.60s'", line);
    *equals = '\0';

    char *key = lower(text_trim(line)), *value = skip_blanks(equals + 1);
    if (!is_valid_name(key))
        return REFUSE(parser, "'%.80s' is not a key; write 'key = value'", key);
    if (!parser->section)
        return REFUSE(parser, "'%s' comes before any section; start one with [TYPE NAME]", key);
    if (parser->section->entry_count == CONFIG_MAX_KEYS)
        return REFUSE(parser, "the section is over the limit of %d keys", CONFIG_MAX_KEYS);
    if (is_quoted(key, value)) {
        int err = unquote(parser, value);
        if (err)
            return err;
    } else {
        cut_comment(equals + 1, &entry);
        value = text_trim(equals + 1);
        if (has_typographic_quotes(value))
            return REFUSE(parser,
                          "the value of '%s' has typographic quotes; use plain ones, or to keep "
                          "them put the whole value in plain quotes",
                          key);
    }
    if (!text_is_utf8(value, strlen(value)))
        return REFUSE(parser, "the value of '%s' is not valid UTF-8; save the file as UTF-8", key);
    for (const char *at = value; *at; at++)
        if (iscntrl((uint8_t)*at) && *at != '\t')
            return REFUSE(parser, "the value of '%s' holds a control character", key);

    entry.key = text_intern(key);
    entry.value = text_intern(value);
    *APPEND(parser->section->entries, parser->section->entry_count) = entry;
    return 0;
}

static int parse_line(struct parser *parser, const char *text, size_t length)
{
    char copy[CONFIG_MAX_LINE_BYTES + 1];

    if (length > CONFIG_MAX_LINE_BYTES)
        return REFUSE(parser, "the line is over the limit of %d bytes", CONFIG_MAX_LINE_BYTES);
    memcpy(copy, text, length);
    copy[length] = '\0';

    char *line = skip_blanks(copy);
    if (is_empty(line))
        return 0;
    return *line == '[' ? parse_header(parser, line) : parse_entry(parser, line);
}

int document_parse(struct document *document, struct error *error)
{
    unsigned errors = 0;

    for (size_t i = 0; i < document->source_count; i++) {
        const struct source *source = &document->sources[i];
        struct parser parser = {.document = document, .source = source, .origin = {source->path}};

        for (const char *at = source->text; *at && errors < MOST_ERRORS;) {
            size_t length = strcspn(at, "\r\n");

            parser.origin.line++;
            if (parse_line(&parser, at, length) < 0 && errors++ == 0)
                *error = parser.error;
            at += length;
            at += text_after(at, "\r\n") ? 2 : *at != '\0';
        }
    }
    return errors ? -EINVAL : 0;
}
