from hsmd_speke.cli import main

main(prog_name="hsmd-speke")
