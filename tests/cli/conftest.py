import pytest

from lfi_torch.cli.main import main


@pytest.fixture
def command(capsys):
    def call(*words, status=0):
        code = main([str(word) for word in words])
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed.err if status else printed.out

    return call
