/* option.c: parses an option's data, and collects the replies to it. */
#include "frontend/nbd/option.h"

#include "base/bytes.h"

const uint8_t *take(struct option *option, size_t length)
{
    static const uint8_t nothing[4];
    const uint8_t *taken = option->data;

    option->is_malformed |= length > option->left;
    if (option->is_malformed)
        return nothing;
    option->data += length;
    option->left -= length;
    return taken;
}

struct string take_string(struct option *option)
{
    size_t length = get_be32(take(option, 4));
    const char *bytes = (const char *)take(option, length);

    return (struct string){bytes, option->is_malformed ? 0 : length};
}

bool string_is(struct string string, const char *text)
{
    return string.length == strlen(text) && memcmp(string.bytes, text, string.length) == 0;
}

void reply(const struct option *option, uint32_t type, const uint8_t *start, const uint8_t *end,
           const char *text)
{
    size_t length = (size_t)(end - start);
    uint8_t header[20];

    put_be32(put_be32(put_be32(put_be64(header, NBD_OPTION_REPLY_MAGIC), option->type), type),
             (uint32_t)(length + strlen(text)));
    fwrite(header, sizeof(header), 1, option->replies);
    fwrite(start, length, 1, option->replies);
    fputs(text, option->replies);
}

void conclude(const struct option *option, uint32_t type, const char *message)
{
    reply(option, type, (const uint8_t *)message, (const uint8_t *)message, message);
}

bool refuse_if_malformed(const struct option *option)
{
    bool is_malformed = option->is_malformed || option->left;

    if (is_malformed)
        conclude(option, NBD_REP_ERR_INVALID, "the option's data does not match its length");
    return is_malformed;
}

struct export *find_export(struct option *option, struct string string, struct error *error)
{
    char name[LONGEST_EXPORT_NAME + 1];
    struct export *export = NULL;

    snprintf(name, sizeof(name), "%.*s", (int)string.length, string.bytes);
    if (!string_is(string, name))
        error_format(error, "there is no export named '%s'", name);
    else if (session_find_export(&option->connection->session, name, &export, error) == -EAGAIN)
        option->is_postponed = true;
    return export;
}

struct export *find_or_refuse(struct option *option, struct string name)
{
    struct error error;
    struct export *export = find_export(option, name, &error);

    if (!export)
        conclude(option, name.length > NBD_MAX_STRING ? NBD_REP_ERR_TOO_BIG : NBD_REP_ERR_UNKNOWN,
                 error.text);
    return export;
}
