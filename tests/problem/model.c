/* A simulator for the tests: prints (a, b) plus noise. Given one argument, it reads that file. */
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

int main(int count, char **arguments) {
    double a, b;
    int seed;
    FILE *out = stdout;
    if (count == 2) {
        FILE *in = fopen(arguments[1], "r");
        if (!in || fscanf(in, "{\"seed\": %d, \"a\": %lf, \"b\": %lf}", &seed, &a, &b) != 3) return 9;
        out = fopen("result.txt", "wx"); /* fails unless the folder is this call's own */
        if (!out) return 8;
    } else {
        seed = atoi(arguments[1]), a = atof(arguments[2]), b = atof(arguments[3]);
    }
    if (a > 0.85) {
        fprintf(stderr, "mesh is too coarse\n");
        return 3;
    }
    if (b < 0.1) raise(SIGSEGV);
    srand(seed);
    fprintf(out, "%.17g\n%.17g\n", a + 0.2 * rand() / RAND_MAX - 0.1, b + 0.2 * rand() / RAND_MAX - 0.1);
    return 0;
}
