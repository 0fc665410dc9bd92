/* arguments.c: options may stand anywhere. */
#include <getopt.h>
#include <stdlib.h>

#include "base/text.h"
#include "config/settings.h"
#include "ctl.h"

#define WORD 1 /* what getopt gives for anything that is no option */
#define FIRST_ID 256

const struct option_info option_infos[OPTION_IDS] = {
    [OPTION_FORCE] = {"force", NULL,
                      "go ahead though it cuts clients off; for init, overwrite the nodes named"},
    [OPTION_DRY_RUN] = {"dry-run", NULL, "only print what would be done"},
    [OPTION_KEY_FILE] = {"key-file", "FILE", "the key of encrypted disks, for the config to name"},
    [OPTION_FOLLOW] = {"follow", NULL, "go on printing new events"},
    [OPTION_INTERVAL] = {"interval", "TIME", "between samples (default 1s)"},
    [OPTION_COUNT] = {"count", "N", "samples to print (default: 1, or on a terminal no end)"},
    [OPTION_DISKS] = {"disks", "DISK...", "devices or images; PATH=SIZE is an image to create"},
    [OPTION_SURVIVE] = {"survive", "N", "disks that may fail (default 1, or 0 with one disk)"},
    [OPTION_ENCRYPT] = {"encrypt", "KEY-FILE", "encrypt everything with this key"},
    [OPTION_SNAPSHOTS] = {"snapshots", NULL, "export the snapshots too"},
    [OPTION_CHECKSUMS] = {"checksums", NULL, "notice blocks that have rotted (the default)"},
    [OPTION_NO_CHECKSUMS] = {"no-checksums", NULL, "trust whatever the disks return"},
    [OPTION_VOLUME] = {"volume", "NAME=SIZE", "a volume and its export; may repeat"},
    [OPTION_FAST] = {"fast", "DISK...", "faster devices, for a cache"},
    [OPTION_WORKLOAD] = {"workload", "HINT", "general, database, vm, archive or scan"},
    [OPTION_COMPRESS] = {"compress", "CODEC", "lz4 or zstd"},
    [OPTION_LAYOUT] = {"layout", "KIND", "log or raid (default: the one that serves best)"},
    [OPTION_NAME] = {"name", "NAME", "of the pool, and the start of other names (default tank)"},
    [OPTION_ADD] = {"add", "DISK", "print your config with this disk added"},
    [OPTION_REMOVE] = {"remove", "DISK", "print your config without this disk"},
    [OPTION_MIGRATE] = {"migrate", "POOL", "print your config with a log on --disks for this pool"},
};

static int refuse_option(const struct option *options, const char *word, bool lacks_value,
                         struct error *error)
{
    char name[80], *at = name;

    for (word += strspn(word, "-"); *word && *word != '=' && at + 1 < name + sizeof(name);)
        *at++ = *word++;
    *at = '\0';

    struct suggestion suggestion = {.typo = name};
    for (; options->name; options++)
        suggestion_offer(&suggestion, options->name);
    if (lacks_value)
        return FAIL(error, EINVAL, "the option '%s' needs a value", name);
    return FAIL(error, EINVAL, "unknown option '%s'%s", name,
                *suggestion.hint ? suggestion.hint : "; see violactl --help");
}

static void add_word(struct invocation *invocation, struct words *list, char *word)
{
    if (list)
        *APPEND(list->items, list->count) = word;
    else if (invocation->verb)
        *APPEND(invocation->arguments, invocation->argument_count) = word;
    else
        invocation->verb = word;
}

int arguments_parse(struct invocation *invocation, int count, char **words, struct error *error)
{
    struct option options[OPTION_IDS + 5] = {
        [OPTION_IDS] = {"config", required_argument, NULL, 'c'},
        {"json", no_argument, NULL, 'j'},
        {"help", no_argument, NULL, 'h'},
        {"version", no_argument, NULL, 'V'}};
    struct words *list = NULL; /* of an option that takes the words that follow */
    int err = 0;

    *invocation = (struct invocation){.config_path = default_config_path()};
    for (int id = 0; id < OPTION_IDS; id++)
        options[id] = (struct option){option_infos[id].name, option_infos[id].value != NULL, NULL,
                                      FIRST_ID + id};
    for (int code, at;
         (at = optind, code = getopt_long(count, words, "-:c:hV", options, NULL)) != -1;) {
        if (code == WORD) {
            add_word(invocation, list, optarg);
            continue;
        }
        list = code >= FIRST_ID ? &invocation->options[code - FIRST_ID] : NULL;
        if (list)
            add_word(invocation, list, optarg ? optarg : words[at]);
        if (code != FIRST_ID + OPTION_DISKS && code != FIRST_ID + OPTION_FAST)
            list = NULL;
        invocation->config_path = code == 'c' ? optarg : invocation->config_path;
        invocation->wants_json |= code == 'j';
        invocation->wants_help |= code == 'h';
        invocation->wants_version |= code == 'V';
        if (!err && (code == '?' || code == ':'))
            err = refuse_option(options, words[at], code == ':', error);
    }
    while (optind < count)
        add_word(invocation, NULL, words[optind++]);
    return err;
}

void arguments_free(struct invocation *invocation)
{
    free(invocation->arguments);
    for (size_t id = 0; id < OPTION_IDS; id++)
        free(invocation->options[id].items);
}
