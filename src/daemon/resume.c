/* resume.c: RUN-DIR/running.json and STATE-DIR/history-HASH.json. */
#include "daemon/resume.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/fs.h"
#include "base/text.h"
#include "daemon/daemon.h"
#include "graph/change/settle.h"
#include "graph/check/checked_config.h"

#define RECORD_SLACK (16 * KIB)

static json_t *previous; /* the record that this process found */
static json_t *sources;  /* of the config that was last recorded */
static const char *this_boot, *config_file;
static uint64_t history_token;
static struct mutex writing;

static char *record_path(const char *run_dir)
{
    return path_from(run_dir, "running.json");
}

/* Daemons that share a state-dir have a history each. */
static char *history_path(void)
{
    return must_format("%s/history-%016" PRIx64 ".json", running_settings()->state_dir,
                       path_hash(self.run_dir));
}

bool resume_is_pending(const char *run_dir)
{
    char *path = record_path(run_dir);
    bool exists = access(path, F_OK) == 0;

    free(path);
    return exists;
}

static struct checked_config *build_recorded(void)
{
    struct document document = {0};
    struct checked_config *checked = NULL;
    struct error error;

    document_add_saved(&document, json_object_get(previous, "sources"));
    if (document.source_count && checked_config_build(&document, &checked, &error) < 0)
        log_warning("the config that was last applied no longer works: %s", error.text);
    document_free(&document);
    return checked;
}

struct checked_config *resume_load(const char *run_dir)
{
    char *path = record_path(run_dir), *absolute = path_from(NULL, self.config_path);
    char *directory = path_directory(absolute), *canonical = realpath(directory, NULL);
    char *file = path_from(canonical ? canonical : directory, basename(absolute));

    this_boot = boot_id();
    config_file = text_intern(file);
    previous = json_load_file(path, 0, NULL);
    if (json_member_interned(previous, "boot") != this_boot) {
        json_decref(previous);
        previous = NULL;
    }
    free(file);
    free(canonical);
    free(directory);
    free(absolute);
    free(path);
    return json_member_interned(previous, "config") == config_file ? build_recorded() : NULL;
}

struct saving {
    json_t *value;
    char *path;
    struct error *error;
    int result;
};

static void save_durably(void *context)
{
    struct saving *saving = context;

    saving->result = json_save(saving->value, saving->path, true, saving->error);
}

/* Keeps the file's blocks: what the text does not fill is padded with spaces. */
static int overwrite(const char *path, const char *text, struct error *error)
{
    int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600);
    struct stat status = {0};
    int err = fd < 0 || fstat(fd, &status) < 0 ? -errno : 0;
    size_t length = strlen(text);
    size_t size = (size_t)status.st_size >= length ? (size_t)status.st_size : length + RECORD_SLACK;
    char *padded = must_format("%-*s", (int)size, text);

    if (!err)
        err = write_all(fd, padded, size);
    if (fd >= 0)
        close(fd);
    free(padded);
    return err ? FAIL(error, -err, "cannot write %s: %s", path, strerror(-err)) : 0;
}

/* The record swaps places with a draft file that is never deleted, so a full run-dir is no
 * problem. */
static void save_record(void *context)
{
    struct saving *saving = context;
    char *text = json_dumps(saving->value, JSON_INDENT(1));
    char *draft = must_format("%s.new", saving->path);

    saving->result = text ? overwrite(draft, text, saving->error)
                          : FAIL(saving->error, ENOMEM, "cannot encode %s", saving->path);
    if (!saving->result &&
        renameat2(AT_FDCWD, draft, AT_FDCWD, saving->path, RENAME_EXCHANGE) < 0 &&
        rename(draft, saving->path) < 0)
        saving->result = fail_errno(saving->error, "cannot write %s", saving->path);
    if (!saving->result)
        overwrite(draft, text, &(struct error){""});
    json_free_text(text);
    free(draft);
}

/* Takes over the value and the path. */
static int write_file(json_t *value, char *path, void (*save)(void *saving), struct error *error)
{
    struct saving saving = {value, path, error};

    viola_offload(save, &saving);
    json_decref(value);
    free(path);
    return saving.result;
}

static json_t *save_numbers(const uint64_t *numbers, size_t count)
{
    json_t *list = json_array();

    for (size_t i = 0; i < count; i++)
        json_array_append_new(list, json_bits(numbers[i]));
    return list;
}

static void restore_numbers(const char *key, uint64_t **numbers, size_t *count)
{
    const json_t *number;
    size_t index;

    json_array_foreach (json_object_get(previous, key), index, number)
        *APPEND(*numbers, *count) = (uint64_t)json_integer_value(number);
}

static int write_record(json_t *of_sources, struct error *error)
{
    const struct graph *graph = &self.graph;

    return write_file(json_pack("{s:s, s:o, s:o, s:O, s:o, s:o}", "boot", this_boot, "config",
                                json_bytes(config_file), "history", json_bits(history_token),
                                "sources", of_sources, "failed-flushes",
                                save_numbers(graph->failed_identities, graph->failed_count),
                                "losses", save_numbers(graph->losses, graph->loss_count)),
                      record_path(self.run_dir), save_record, error);
}

int resume_record(const struct checked_config *checked, struct error *error)
{
    json_t *list = document_save(&checked->config.document);

    mutex_lock(&writing);
    int err = write_record(list, error);
    json_decref(err ? list : sources);
    sources = err ? sources : list;
    mutex_unlock(&writing);
    return err;
}

static void record_lost_writes(void)
{
    struct error error;

    mutex_lock(&writing);
    if (write_record(sources, &error) < 0)
        log_error("%s", error.text);
    mutex_unlock(&writing);
}

static int write_history(bool is_clean, struct error *error)
{
    return write_file(
        json_pack("{s:o, s:b}", "history", json_bits(history_token), "clean", is_clean),
        history_path(), save_durably, error);
}

static void read_clean_history(void *path)
{
    json_t *saved = json_load_file(path, 0, NULL);

    if (json_member_is_true(saved, "clean"))
        history_token = json_member_bits(saved, "history");
    json_decref(saved);
}

static void begin_history(void)
{
    char *path = history_path();
    struct error error;

    history_token = json_member_bits(previous, "history");
    if (!history_token) {
        viola_offload(read_clean_history, path);
        history_token = history_token ? history_token : random_token();
        if (write_history(false, &error) < 0) {
            log_warning("%s", error.text);
            history_token = random_token();
        }
    }
    free(path);
}

/* Deletes a record of another config, since a start after a crash would go back to that config. */
static void go_on_unrecorded(const struct checked_config *checked)
{
    char *path = record_path(self.run_dir);

    sources = document_save(&checked->config.document);
    if (!json_equal(sources, json_object_get(previous, "sources")))
        unlink(path);
    free(path);
}

uint64_t resume_begin(struct graph *graph)
{
    struct error error;

    restore_numbers("failed-flushes", &graph->failed_identities, &graph->failed_count);
    restore_numbers("losses", &graph->losses, &graph->loss_count);
    graph_settle(graph);
    begin_history();
    if (resume_record(graph->checked, &error) < 0) {
        log_error("%s", error.text);
        go_on_unrecorded(graph->checked);
    }
    graph->on_lost_writes = record_lost_writes;
    return history_token;
}

void resume_end(bool has_lost_writes)
{
    char *path = record_path(self.run_dir), *draft = must_format("%s.new", path);
    struct error error;

    /* The counts of losses are deleted with the record, so after a loss the token must change. */
    if (!has_lost_writes && !self.graph.loss_count && write_history(true, &error) < 0)
        log_warning("%s", error.text);
    unlink(path);
    unlink(draft);
    free(draft);
    free(path);
}
