/* volume_key.c: the names and sizes that operators give volumes, and the key `volume`. */
#include <stdio.h>
#include <strings.h>

#include "graph/core/store_hooks.h"
#include "graph/volume/volume.h"

#define BLANKS " \t"
#define LONGEST_LINE 160
#define LARGEST_VOLUME (UINT64_C(1) << 60)

struct volume_line {
    char name[VIOLA_MAX_GIVEN_NAME + 1];
    bool has_word;
    uint64_t size; /* zero if the line gives none */
};

int viola_check_name(struct viola_node *node, const char *name, size_t length)
{
    static const char allowed[] =
        "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_.-";

    if (length && length <= VIOLA_MAX_GIVEN_NAME && strspn(name, allowed) >= length)
        return 0;
    return viola_fail(node, EINVAL,
                      "'%.*s' is not a valid name: use 1 to %d letters, digits, '_', '.' and '-'",
                      (int)min_u64(length, VIOLA_MAX_GIVEN_NAME + 16), name, VIOLA_MAX_GIVEN_NAME);
}

int viola_check_volume_size(struct viola_node *node, uint64_t size)
{
    if (size && size <= LARGEST_VOLUME)
        return 0;
    return viola_fail(node, EINVAL, "a volume's size must be above zero, and at most 1 EiB");
}

/* If the text ends with this word, cuts the word off and returns true. */
static bool take_last_word(char *text, const char *word)
{
    char *last = text + strlen(text);

    while (last > text && !strchr(BLANKS, last[-1]))
        last--;
    if (strcasecmp(last, word) != 0)
        return false;
    while (last > text && strchr(BLANKS, last[-1]))
        last--;
    *last = '\0';
    return true;
}

static int parse_line(struct viola_node *node, const char *text, const char *word,
                      struct volume_line *line)
{
    size_t length = strcspn(text, BLANKS);
    char size[LONGEST_LINE];

    *line = (struct volume_line){0};
    if (strlen(text) >= sizeof(size))
        return viola_fail(node, EINVAL, "volume: '%.40s...' is too long", text);
    snprintf(size, sizeof(size), "%s", text + length + strspn(text + length, BLANKS));
    line->has_word = word && take_last_word(size, word);
    if (!*size && !(node->layer->catalog && node->layer->catalog->full_size))
        return viola_fail(node, EINVAL, "volume: '%s' needs a name and a size, as in 'db 100G'",
                          text);

    int err = viola_check_name(node, text, length);
    if (err)
        return err;
    memcpy(line->name, text, length);
    if (!*size)
        return 0;
    err = viola_parse(node, VIOLA_TYPE_SIZE, size, &line->size);
    return err ? err : viola_check_volume_size(node, line->size);
}

bool viola_lists_volume(const struct viola_list *lines, const char *name)
{
    size_t length = strlen(name);

    for (size_t i = 0; i < lines->count; i++)
        if (strncmp(lines->items[i], name, length) == 0 && strchr(BLANKS, lines->items[i][length]))
            return true;
    return false;
}

int viola_check_volumes(struct viola_node *node, const struct viola_list *lines, const char *word)
{
    int err = 0;

    if (lines->count > VIOLA_MAX_VOLUMES)
        return viola_fail(node, EINVAL, "it can have at most %d volumes", VIOLA_MAX_VOLUMES);
    for (size_t i = 0; !err && i < lines->count; i++) {
        struct volume_line line;

        err = parse_line(node, lines->items[i], word, &line);
        if (!err && viola_lists_volume(&(struct viola_list){lines->items, i}, line.name))
            err = viola_fail(node, EINVAL, "volume '%s' is given twice", line.name);
    }
    return err;
}

static uint64_t size_for(struct viola_node *node, const struct volume_line *line)
{
    return line->size ? line->size : min_u64(node->layer->catalog->full_size(node), LARGEST_VOLUME);
}

static bool is_outgrown(struct viola_node *node, const struct volume_line *line)
{
    uint64_t size = line->size ? 0 : node->layer->catalog->size_of(node, line->name);

    return size && size < size_for(node, line);
}

/* A volume that cannot grow now still serves, and the next `apply` tries again. */
static void grow_to_full_size(struct viola_node *node, const struct viola_list *lines)
{
    for (size_t i = 0; i < lines->count; i++) {
        struct volume_line line;

        if (strpbrk(lines->items[i], BLANKS) || parse_line(node, lines->items[i], NULL, &line) ||
            !is_outgrown(node, &line))
            continue;

        bool is_borrowed = volumes_lock_or_borrow(node);
        int err = is_outgrown(node, &line)
                      ? catalog_grow_volume(node, line.name, size_for(node, &line))
                      : 0;
        if (!is_borrowed)
            viola_unlock_volumes(node);
        if (err)
            viola_log(node, "volume '%s' keeps its size: %s", line.name, strerror(-err));
    }
}

int viola_create_listed(struct viola_node *node, const struct viola_list *lines, const char *word,
                        int (*create)(struct viola_node *node, const char *name, uint64_t size,
                                      bool has_word))
{
    if (viola_is_read_only(node))
        return 0;
    grow_to_full_size(node, lines);
    if (!viola_is_initializing(node))
        return 0;

    bool is_borrowed = volumes_lock_or_borrow(node);
    int err = 0;

    for (size_t i = 0; !err && i < lines->count; i++) {
        struct volume_line line;

        err = parse_line(node, lines->items[i], word, &line);
        if (!err && !(err = create(node, line.name, size_for(node, &line), line.has_word)))
            viola_log(node, "created volume '%s'", line.name);
        err = err == -EEXIST ? 0 : err;
    }
    if (!is_borrowed)
        viola_unlock_volumes(node);
    return err || !node->store ? err : store_hooks->sync(node);
}
