/* resume.c: RUN-DIR/running.json and STATE-DIR/history-HASH.json. */
#include <fcntl.h>
#include <inttypes.h>
#include <sys/stat.h>

#include "base/fs.h"
#include "base/text.h"
#include "daemon/daemon.h"
#include "graph/change/graph_life.h"
#include "graph/check/checked_config.h"

#define RECORD_SLACK (16 * KIB)

static json_t *previous; /* the record that this process found */
static json_t *sources;  /* of the config that was last recorded */
static const char *this_boot, *config_file, *history_path;
static uint64_t history_token;
static struct mutex writing;

static char *record_path(const char *run_dir)
{
    return path_from(run_dir, "running.json");
}

bool resume_is_pending(const char *run_dir)
{
    AUTO_FREE char *path = record_path(run_dir);

    return access(path, F_OK) == 0;
}

static struct checked_config *build_recorded(void)
{
    struct checked_config *checked;
    struct error error;

    if (checked_config_restore(json_object_get(previous, "sources"), &checked, &error) < 0)
        log_warning("the config that was last applied no longer works: %s", error.text);
    return checked;
}

struct checked_config *resume_load(const char *run_dir)
{
    AUTO_FREE char *path = record_path(run_dir), *absolute = path_from(NULL, self.config_path);
    AUTO_FREE char *directory = path_directory(absolute), *canonical = realpath(directory, NULL);

    this_boot = boot_id();
    config_file =
        text_intern_and_free(path_from(canonical ? canonical : directory, basename(absolute)));
    previous = json_load_file(path, 0, NULL);
    if (json_member_interned(previous, "boot") != this_boot) {
        json_decref(previous);
        previous = NULL;
    }
    return json_member_interned(previous, "config") == config_file ? build_recorded() : NULL;
}

static int save_history(void *is_clean, struct error *error)
{
    json_auto_t *saved =
        json_pack("{s:o, s:b}", "history", json_bits(history_token), "clean", *(bool *)is_clean);

    return json_save(saved, history_path, true, error);
}

/* Keeps the file's blocks: what the text does not fill is padded with spaces. */
static int overwrite(const char *path, const char *text, struct error *error)
{
    AUTO_CLOSE int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600);
    struct stat status = {0};
    int err = fd < 0 || fstat(fd, &status) < 0 ? -errno : 0;
    size_t length = strlen(text);
    size_t size = (size_t)status.st_size >= length ? (size_t)status.st_size : length + RECORD_SLACK;
    AUTO_FREE char *padded = must_format("%-*s", (int)size, text);

    if (!err)
        err = write_all(fd, padded, size);
    return err ? FAIL(error, -err, "cannot write %s: %s", path, strerror(-err)) : 0;
}

/* Takes over the value. The record swaps places with a draft file that is never deleted, so a full
 * run-dir is no problem. */
static int save_record(void *value, struct error *error)
{
    AUTO_WIPE char *text = json_dumps(value, JSON_INDENT(1));
    AUTO_FREE char *path = record_path(self.run_dir), *draft = must_format("%s.new", path);
    int err = text ? overwrite(draft, text, error) : FAIL(error, ENOMEM, "cannot encode %s", path);

    if (!err && renameat2(AT_FDCWD, draft, AT_FDCWD, path, RENAME_EXCHANGE) < 0 &&
        rename(draft, path) < 0)
        err = fail_errno(error, "cannot write %s", path);
    if (!err)
        overwrite(draft, text, &(struct error){""});
    json_decref(value);
    return err;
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
    json_for_each (number, json_object_get(previous, key))
        *APPEND(*numbers, *count) = (uint64_t)json_integer_value(number);
}

static int write_record(json_t *of_sources, struct error *error)
{
    const struct graph *graph = &self.graph;

    return offload_call(save_record,
                        json_pack("{s:s, s:o, s:o, s:O, s:o, s:o}", "boot", this_boot, "config",
                                  json_bytes(config_file), "history", json_bits(history_token),
                                  "sources", of_sources, "failed-flushes",
                                  save_numbers(graph->failed_identities, graph->failed_count),
                                  "losses", save_numbers(graph->losses, graph->loss_count)),
                        error);
}

int resume_record(const struct checked_config *checked, struct error *error)
{
    json_t *list = document_save(&checked->config.document);

    LOCK_TO_END_OF_BLOCK(&writing);
    int err = write_record(list, error);
    json_decref(err ? list : sources);
    sources = err ? sources : list;
    return err;
}

static void record_lost_writes(void)
{
    struct error error;

    LOCK_TO_END_OF_BLOCK(&writing);
    if (write_record(sources, &error) < 0)
        log_error("%s", error.text);
}

static void read_clean_history(void *unused)
{
    json_auto_t *saved = json_load_file(history_path, 0, NULL);

    if (json_member_is_true(saved, "clean"))
        history_token = json_member_bits(saved, "history");
}

static void begin_history(void)
{
    struct error error;

    /* Daemons that share a state-dir have a history each. */
    history_path = text_intern_and_free(must_format(
        "%s/history-%016" PRIx64 ".json", running_settings()->state_dir, path_hash(self.run_dir)));
    history_token = json_member_bits(previous, "history");
    if (history_token)
        return;
    viola_offload(read_clean_history, NULL);
    history_token = history_token ? history_token : random_token();
    if (offload_call(save_history, &(bool){false}, &error) < 0) {
        log_warning("%s", error.text);
        history_token = random_token();
    }
}

/* Deletes a record of another config, since a start after a crash would go back to that config. */
static void go_on_unrecorded(const struct checked_config *checked)
{
    AUTO_FREE char *path = record_path(self.run_dir);

    sources = document_save(&checked->config.document);
    if (!json_equal(sources, json_object_get(previous, "sources")))
        unlink(path);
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
    AUTO_FREE char *path = record_path(self.run_dir), *draft = must_format("%s.new", path);
    struct error error;

    /* The counts of losses are deleted with the record, so after a loss the token must change. */
    if (!has_lost_writes && !self.graph.loss_count &&
        offload_call(save_history, &(bool){true}, &error) < 0)
        log_warning("%s", error.text);
    unlink(path);
    unlink(draft);
}
