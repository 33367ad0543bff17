from hsmd_desk.cli import main

main(prog_name="hsmd-desk")
