/* stage.c: from an `applet` line to a worker that runs it. The daemon never loads an applet. */
#include <ctype.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

#include "view.h"

#define KEY_FILE "key-file="
#define NAME_CHARACTERS "abcdefghijklmnopqrstuvwxyz0123456789_.-"
/* The graph waits for a probe. A slower applet's arguments are checked only when it runs. */
#define PROBE_TIMEOUT (2 * VIOLA_SECOND)

struct search {
    char name[VIOLA_MAX_GIVEN_NAME + 1];
    const char *folders[2];
    char path[PATH_MAX], key_path[PATH_MAX];
    uint64_t stamp, key_stamp;
    bool is_found, is_bundled;
};

static void look_for_files(void *context)
{
    struct search *search = context;
    struct stat file;

    for (size_t i = 0; !search->is_found && i < VIOLA_COUNT_OF(search->folders); i++) {
        if (!search->folders[i])
            continue;
        snprintf(search->path, sizeof(search->path), "%s/%s.so", search->folders[i], search->name);
        search->is_found = stat(search->path, &file) == 0;
        search->is_bundled = i == 1;
        search->stamp = search->is_found ? stamp_of(&file) : 0;
    }
    search->key_stamp = stat(search->key_path, &file) == 0 ? stamp_of(&file) : 0;
}

static int read_words(struct viola_node *node, const char *words, size_t length,
                      const char *directory, struct search *search)
{
    for (size_t i = 0; i + 1 < sizeof(search->name) && words[i]; i++)
        search->name[i] = (char)tolower((uint8_t)words[i]);
    if (!*words || strspn(search->name, NAME_CHARACTERS) != strlen(words))
        return viola_fail(node, EINVAL, "'%.80s' is not the name of an applet", words);
    for (const char *word = words; word < words + length; word += strlen(word) + 1) {
        if (strncasecmp(word, KEY_FILE, strlen(KEY_FILE)) != 0)
            continue;

        const char *path = word + strlen(KEY_FILE);
        snprintf(search->key_path, sizeof(search->key_path), "%s%s%s",
                 *path == '/' ? "" : directory, *path == '/' ? "" : "/", path);
    }
    return 0;
}

static int read_key(struct viola_node *node, const char *path, struct stage *stage)
{
    /* No passphrase could unlock it, so the node must not count as locked. */
    if (viola_secret_read(node, path, &stage->key) < 0)
        return -EINVAL;
    if (stage->key->length > LARGEST_KEY)
        return viola_fail(node, EFBIG, "the key file %s is over the limit of 32 KiB", path);
    return 0;
}

static int fill(struct viola_node *node, struct stage *stage, const struct search *search,
                const char *arguments, size_t length)
{
    stage->words_length = strlen(search->path) + 1 + length;
    stage->words = malloc(stage->words_length);
    if (!stage->words)
        return -ENOMEM;
    memcpy(stpcpy(stage->words, search->path) + 1, arguments, length);
    memcpy(stage->name, search->name, sizeof(stage->name));
    stage->stamp = search->stamp;
    stage->identity = viola_hash(mix(search->stamp, search->key_stamp), arguments, length);
    return *search->key_path ? read_key(node, search->key_path, stage) : 0;
}

static bool is_bundled(const struct search *search, const char *name)
{
    return search->is_bundled && strcmp(search->name, name) == 0;
}

/* An applet that is not known here is taken to hide something, and to decrypt if it has a key. */
static struct effect effect_of(const struct search *search, const char *arguments, size_t length)
{
    uint64_t signature = viola_hash(viola_hash(0, search->path, strlen(search->path) + 1),
                                    search->key_path, strlen(search->key_path) + 1);
    bool decrypts = false;

    if (is_bundled(search, "null") || is_bundled(search, "compress") ||
        is_bundled(search, "decompress"))
        return (struct effect){EFFECT_RECODES};
    if (!is_bundled(search, "crypt"))
        return (struct effect){*search->key_path ? EFFECT_KEYED : EFFECT_FILTERS,
                               viola_hash(signature, arguments, length)};
    for (const char *word = arguments; word < arguments + length; word += strlen(word) + 1)
        decrypts |= strcasecmp(word, "decrypt") == 0 || strcasecmp(word, "mode=decrypt") == 0;
    return (struct effect){decrypts ? EFFECT_DECRYPTS : EFFECT_ENCRYPTS, mix(signature, decrypts)};
}

static int parse_into(struct viola_node *node, const char *line, const char *directory, char *words,
                      struct search *search, struct stage *stage, struct effect *effect)
{
    size_t length = viola_split_words(line, words), name_size = strlen(words) + 1;

    if (!length)
        return viola_fail(node, EINVAL, "'applet = %.200s' %s", line,
                          *line ? "lacks a closing quote" : "names no applet");

    int err = read_words(node, words, length, directory, search);
    if (err)
        return err;
    /* A config is checked on a thread that may block. */
    if (stage)
        viola_offload(look_for_files, search);
    else
        look_for_files(search);
    if (!search->is_found)
        return viola_fail(node, ENOENT, "there is no applet '%s' in %s%s%s", search->name,
                          search->folders[0] ? search->folders[0] : "",
                          search->folders[0] ? " or " : "", search->folders[1]);
    *effect = effect_of(search, words + name_size, length - name_size);
    return stage ? fill(node, stage, search, words + name_size, length - name_size) : 0;
}

int stage_parse(struct viola_node *node, const char *line, const struct keys *keys,
                const char *directory, struct stage *stage, struct effect *effect)
{
    struct search *search = calloc(1, sizeof(*search));
    char *words = calloc(strlen(line) + 2, 1);
    int err = -ENOMEM;

    if (search && words) {
        search->folders[0] = keys->applet_dir;
        search->folders[1] = viola_resource("applets");
        err = parse_into(node, line, directory, words, search, stage, effect);
    }
    free(words);
    free(search);
    return err;
}

void stage_free(struct stage *stage)
{
    free(stage->words);
    viola_secret_free(stage->key);
    *stage = (struct stage){0};
}

int stage_start(const struct stage *stage, struct worker *worker, const int rings[2],
                struct start start, struct reason *reason)
{
    start.version = PROTOCOL_VERSION;
    start.key_length = stage->key ? (uint32_t)stage->key->length : 0;
    start.stamp = stage->stamp;

    size_t length = sizeof(start) + start.key_length + stage->words_length;
    char *payload = malloc(length);
    if (!payload)
        return explain(reason, -ENOMEM, "the daemon is out of memory");

    int err = worker_start(worker, "viola-applet", rings, reason);
    char *at = mempcpy(payload, &start, sizeof(start));
    if (stage->key)
        at = mempcpy(at, stage->key->bytes, stage->key->length);
    memcpy(at, stage->words, stage->words_length);
    /* If this fails, the worker has ended, which the next receive reports. */
    worker_send(worker, &(struct message){MESSAGE_START}, payload, length);
    explicit_bzero(payload, length);
    free(payload);
    return err;
}

int stage_probe(struct viola_node *node, struct stage *stage, const struct limits *limits)
{
    struct worker worker = {0};
    struct reason reason;
    struct message answer = {0};
    uint64_t deadline = viola_now() + PROBE_TIMEOUT;
    ssize_t result =
        stage_start(stage, &worker, NULL, (struct start){.memory = limits->memory}, &reason);

    if (!result)
        do
            result = worker_receive(&worker, &answer, NULL, 0, deadline, &reason);
        while (result == -ETIMEDOUT && viola_now() < deadline);
    worker_end(&worker);
    stage->traits = !result && answer.type == MESSAGE_READY ? answer.length : 0;
    return result < 0 && result != -ETIMEDOUT
               ? viola_fail(node, EINVAL, "applet '%s': %s", stage->name, reason.text)
               : 0;
}
