/* main.c: viola-sim's arguments, and what happens to the daemon in each seed. */
#include <fcntl.h>
#include <getopt.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "base/fs.h"
#include "base/units.h"
#include "runtime/runtime.h"
#include "sim/medium.h"
#include "sim/model.h"
#include "sim/replay.h"

#define SMALL_MEMORY (16 * MIB)
#define REAL_SECONDS_PER_LIFE 120

static const char usage[] =
    "usage: viola-sim CONFIG... [--seeds N | --seed S] [--first S] [--seconds T] [--lives L]\n"
    "                 [--early]\n"
    "Crashes the graph of CONFIG on simulated disks, and checks every read.\n"
    "Further configs are applied in turn, under load.\n\n"
    "  --seeds N    run N seeds (default 20)\n"
    "  --first S    the first of them (default 1), or 'random'\n"
    "  --seconds T  run seeds for this long instead\n"
    "  --lives L    starts of the daemon in each seed (default 24)\n"
    "  --early      aim the crashes at recovery\n"
    "  --seed S     replay one seed, with the daemon's log\n\n"
    "With --trace FILE or --workload NAME it reports speed on modelled disks instead.\n";

/* Faults beyond crashes come one kind to a seed, so that each excuses as little as possible. */
enum weather {
    CALM,
    ERRORS,
    LOSS,
    ROT,
};

static struct {
    struct error config_paths;
    uint64_t first, seeds, seconds, lives;
    bool is_verbose, is_early;
    struct stages stages;
    uint64_t deaths, power_cuts, early_crashes, undecided;
} run = {.first = 1, .seeds = 20, .lives = 24};

static double real_seconds(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static enum life_end live(struct fate fate)
{
    int status = 0;

    world->fate = fate;
    world->has_idle_jobs = world->is_troubled = world->needs_person = world->has_distrust = false;
    world->has_served = world->has_failed_io = world->has_absentee = false;

    pid_t pid = fork();
    if (pid == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        alarm(REAL_SECONDS_PER_LIFE);
        if (!run.is_verbose)
            dup2(open("/dev/null", O_WRONLY), STDERR_FILENO);
        runtime_run(life_run, &run.stages);
    }
    if (pid < 0 || waitpid(pid, &status, 0) < 0)
        log_fatal("cannot run the daemon: %m");
    if (WIFEXITED(status) && WEXITSTATUS(status) >= LIFE_STOPPED &&
        WEXITSTATUS(status) <= LIFE_FAILED)
        return (enum life_end)WEXITSTATUS(status);
    error_format(&world->failure, "the daemon died by itself: %s",
                 !WIFSIGNALED(status)          ? "it exited"
                 : WTERMSIG(status) == SIGALRM ? "it loops or blocks"
                                               : strsignal(WTERMSIG(status)));
    return LIFE_FAILED;
}

static struct fate draw_fate(enum weather weather)
{
    struct fate fate = {.requests = random_scale(600), .verifies_first = !one_in(4)};

    /* The early ones strike during recovery, or during init. */
    if (!one_in(8))
        fate.events_to_crash = one_in(4) ? random_scale(40) : 20 + random_below(fate.requests * 2);
    if (weather == ERRORS && one_in(3))
        fate.error_odds = 20 + random_scale(1000);
    if (weather == LOSS && world->is_formatted && one_in(3))
        fate.events_to_loss = random_scale(200);
    if (weather == LOSS)
        fate.events_to_return = random_scale(400);
    /* A request to an array is many events, and what its jobs do takes more. */
    if (world->disk_count > 2 && one_in(4)) {
        fate.events_to_crash *= world->disk_count;
        fate.events_to_loss *= world->disk_count;
    }
    if (run.stages.count > 1 && one_in(3))
        fate.change_after = random_scale(100 * VIOLA_MILLISECOND);
    /* A deep graph takes so many events to recover that few crashes would meet a client. */
    fate.spares_start = !run.is_early && world->is_formatted && !one_in(3);
    return fate;
}

static void aftermath(enum life_end end)
{
    bool is_power_cut = one_in(2);

    if (run.is_verbose)
        log_info("-- %s%s", end == LIFE_CRASHED ? "crash" : "stop",
                 is_power_cut ? ", power cut" : "");
    run.deaths += end == LIFE_CRASHED && !is_power_cut;
    run.power_cuts += end == LIFE_CRASHED && is_power_cut;
    run.early_crashes += end == LIFE_CRASHED && !world->has_served;
    if (is_power_cut) {
        disks_cut_power();
        host_cut_power();
    }
    if (world->has_failed_io)
        model_fail_unfinished();

    /* Without redundancy a disk's cache goes whether or not a store has seen it coming. */
    bool is_loss_felt = world->has_distrust;
    for (struct disk *disk = world->disks; disk < world->disks + world->disk_count; disk++)
        is_loss_felt |= disk->has_erred && disk->cached_count && !disk->may_vanish;
    model_end_life(is_power_cut || is_loss_felt);
    for (struct disk *disk = world->disks; disk < world->disks + world->disk_count; disk++) {
        if (is_loss_felt && disk->has_erred)
            medium_cut_power(disk);
        disk->was_missed = disk->has_erred = false;
        disk->is_gone &= one_in(2);
    }
}

/* Rot comes last, when nothing is in doubt: a block that a crash may have torn cannot be told from
 * one that has rotted. */
static bool conclude(enum weather weather)
{
    const struct fate quiet = {.requests = 100, .verifies_first = true, .awaits_jobs = true};

    for (size_t i = 0; i < world->disk_count; i++)
        world->disks[i].is_gone = false;
    if ((!world->is_formatted && live(quiet) == LIFE_FAILED) || live(quiet) == LIFE_FAILED)
        return false;
    run.undecided += world->needs_person;
    model_end_life(false);
    world->has_rotted = weather == ROT && world->has_idle_jobs && disks_rot();
    return !world->has_rotted || live(quiet) != LIFE_FAILED;
}

static bool survives(uint64_t seed)
{
    world->random_state = seed;
    world->is_formatted = world->has_rotted = false;
    model->volume_count = model->tick = 0;
    world->stage = 0;
    host_reset();
    disks_reset();

    enum weather weather = one_in(2) ? CALM : (enum weather)(1 + random_below(3));
    world->is_stormy = weather == ERRORS || weather == LOSS;
    for (uint64_t i = 0; i < run.lives; i++) {
        enum life_end end = live(draw_fate(weather));

        if (end == LIFE_FAILED)
            return false;
        aftermath(end);
    }
    return conclude(weather);
}

static int run_seeds(void)
{
    double start = real_seconds();
    uint64_t count = 0;

    for (; run.seconds ? real_seconds() - start < (double)run.seconds : count < run.seeds;
         count++) {
        if (survives(run.first + count))
            continue;
        printf("seed %" PRIu64 " FAILED: %s\nreplay it with: viola-sim %s%s --lives %" PRIu64
               " --seed %" PRIu64 "\n",
               run.first + count, world->failure.text, run.config_paths.text,
               run.is_early ? " --early" : "", run.lives, run.first + count);
        return 1;
    }
    printf("%" PRIu64 " seeds from %" PRIu64 " passed: %" PRIu64 " process deaths, %" PRIu64
           " power cuts, %" PRIu64 " requests, %" PRIu64 " reads checked, %" PRIu64
           " errors under faults, %" PRIu64 " verbs, digest %016" PRIx64 "\n"
           "%" PRIu64 " crashes before the clients began, %" PRIu64 " configs applied, %" PRIu64
           " degraded starts, %" PRIu64 " seeds left waiting for a person\n"
           "%.0f crash-and-recover cycles a second\n",
           count, run.first, run.deaths, run.power_cuts, world->requests, world->reads_checked,
           world->errors_excused, world->verbs, world->digest, run.early_crashes, world->changes,
           world->degraded_lives, run.undecided,
           (double)(run.deaths + run.power_cuts) / (real_seconds() - start));
    return 0;
}

static int parse_option(int option, struct error *error)
{
    if (option == 'e') {
        run.is_early = true;
        return 0;
    }
    if (option == 'f' && strcmp(optarg, "random") == 0) {
        run.first = random_token() >> 16;
        return 0;
    }
    if (option == 's') {
        run.seeds = 1;
        run.is_verbose = true;
    }
    return parse_number(optarg,
                        option == 'n'   ? &run.seeds
                        : option == 't' ? &run.seconds
                        : option == 'l' ? &run.lives
                                        : &run.first,
                        error);
}

/* Returns an exit code, or -1 to go on. */
static int parse_arguments(int count, char **arguments)
{
    static const struct option options[] = {
        {"seeds", required_argument, NULL, 'n'}, {"seed", required_argument, NULL, 's'},
        {"first", required_argument, NULL, 'f'}, {"seconds", required_argument, NULL, 't'},
        {"lives", required_argument, NULL, 'l'}, {"early", no_argument, NULL, 'e'},
        {"help", no_argument, NULL, 'h'},        {0}};
    struct error error;

    for (int option; (option = getopt_long(count, arguments, "h", options, NULL)) != -1;) {
        if (option == 'h' || option == '?') {
            fputs(usage, option == 'h' ? stdout : stderr);
            return option == 'h' ? 0 : 2;
        }
        if (parse_option(option, &error) < 0) {
            log_info("%s", error.text);
            return 2;
        }
    }
    if (optind < count && count - optind <= MOST_STAGES && run.seeds)
        return -1;
    fputs(usage, stderr);
    return 2;
}

int main(int count, char **arguments)
{
    if (replay_is_wanted(count, arguments))
        return replay_main(count, arguments);

    struct error error;
    int code = parse_arguments(count, arguments);

    if (code >= 0)
        return code;
    host_create();
    model_create();
    for (char **path = arguments + optind; *path; path++) {
        struct blueprint **blueprint = &run.stages.blueprints[run.stages.count++];

        if (blueprint_load(*path, blueprint, &error) < 0 || disks_create(*blueprint, &error) < 0) {
            log_info("%s", error.text);
            return 2;
        }
        error_format(&run.config_paths, "%s%s%s", run.config_paths.text,
                     run.stages.count > 1 ? " " : "", *path);
    }

    /* Little memory brings out more, and forks faster. */
    const struct config *config = &run.stages.blueprints[0]->config;
    bool is_given = section_find(document_daemon_section(&config->document), "memory");
    runtime_create(&simulated_host, is_given ? config->settings.memory : SMALL_MEMORY,
                   FEWEST_FIBERS);
    return run_seeds();
}
